"""What the values of a matrix are, and the way to natural logarithms."""
