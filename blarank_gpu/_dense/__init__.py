"""The direct route for a stored stack: its whole `spectrum`, then `shrinkage` or `truncation`."""
