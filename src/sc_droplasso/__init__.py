"""DropLasso for scanpy."""
