"""The public functions: their docstrings, and the checks of their arguments.

Each has `_intake` check and take in its arrays once, and hands them to the engine, which checks
nothing again.

Old pickles look for `svd`, `matrix_rank`, `blarank` and `sblarank` here (see `_former_names`), so
no module in this folder may take one of those names.
"""
