"""Correcting a query's labels by its own structure. Nothing of it is stored."""
