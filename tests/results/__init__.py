"""The result type and its file format."""
