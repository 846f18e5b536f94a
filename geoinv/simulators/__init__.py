"""Forward models that run another program, once for each member."""
