"""What a run leaves behind: its machine, JSON, Markdown and plots.

It works from tables alone and imports no suite, so saved results can be drawn again.
"""
