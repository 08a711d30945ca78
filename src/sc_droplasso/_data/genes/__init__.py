"""Which genes a matrix has, and in which columns."""
