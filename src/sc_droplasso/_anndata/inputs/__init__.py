"""What is read from an AnnData and from the options, checked."""
