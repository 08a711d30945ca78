"""The DropLasso weights of each class against the rest."""
