"""geoinv."""
