"""The readers of files: cells, tables and gene sets."""
