"""The public functions: their docstrings, and every check of an argument.

Each takes its matrix in once, and hands it to a layer below, which checks nothing again.

Old pickles look for `svd`, `matrix_rank`, `blarank` and `sblarank` here (see `_former_names`), so
no module in this folder may take one of those names.
"""
