"""Inspect a case for `geoinv check`, so that mistakes show before a long run."""
