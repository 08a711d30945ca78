"""What a matrix holds, told from its values, and how it is brought to the form that models read."""
