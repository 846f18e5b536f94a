"""ProKSI, which searches a set of geologies with the help of a cheap proxy."""
