"""Each class's mean over all genes, and a cell's correlation with it."""
