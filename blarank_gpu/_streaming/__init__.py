"""Matrices too large to hold, as operators that visit one panel at a time.

A panel is a band along the long side that spans the whole short side. The algorithms run on the
host, and only ever see arrays of the short side.
"""
