"""Writing a new case for `geoinv init`."""
