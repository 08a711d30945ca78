"""What every compiled kernel builds on: compilation, vector lanes, sparse rows and keyed random numbers."""
