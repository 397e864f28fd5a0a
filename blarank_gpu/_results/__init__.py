"""What a caller gets back: the result type, its file format, warnings and progress.

Nothing here computes. The types outlive releases, in pickles and in saved files.
"""
