"""A forward model that runs any program or Python function, and the files it writes and reads."""
