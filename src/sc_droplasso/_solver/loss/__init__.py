"""The expected loss under dropout, and its derivatives."""
