"""What the public functions promise, and what they refuse."""
