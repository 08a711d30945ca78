"""The one gate into an AnnData (matrix, labels, options) and the one way out (slots)."""
