"""How numba is driven: what it compiles, and where that is kept."""
