"""Tests of no one layer: the documentation, real data and random problems."""
