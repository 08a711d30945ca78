"""Cells that belong to no class of the reference."""
