"""A matrix as row chunks that tasks are mapped over, wherever it lives: memory, a file or a cluster."""
