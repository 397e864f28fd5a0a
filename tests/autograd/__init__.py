"""Derivatives, and torch's transforms."""
