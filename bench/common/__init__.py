"""What every layer shares: the `settings` that go down, and the `tables` that come back.

This is the lowest layer. Nothing here computes or times anything.
"""
