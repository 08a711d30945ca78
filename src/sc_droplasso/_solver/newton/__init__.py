"""Proximal Newton, in memory and over chunks, and the path that is made of it."""
