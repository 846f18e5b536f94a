"""What `geoinv check` finds out about a case before a long run."""
