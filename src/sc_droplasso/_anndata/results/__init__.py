"""What is written into an AnnData, and how it is read back."""
