"""The files that the command reads. `files` chooses the reader."""
