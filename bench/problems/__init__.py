"""What is solved: synthetic `matrices`, `cases` with known answers, and public `data`.

Nothing here knows a solver or a device.
"""
