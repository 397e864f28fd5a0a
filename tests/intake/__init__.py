"""The forms that a matrix may take, in memory or beyond it."""
