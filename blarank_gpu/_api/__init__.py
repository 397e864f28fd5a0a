"""The public functions: their docstrings, and every check of an argument.

Each takes its matrix in once, and hands it to a layer below, which checks nothing again.
"""
