"""The mathematics: from a `Problem` to a `Solution`, on a tall operator in a safe range.

`routing` chooses, by `costs` and `sampling`, between `krylov/`, which iterates, and `direct/`,
which finds the whole spectrum. `paper` holds Liu and Yu's own methods. They share `problem`, the
stopping `rules`, `locking` and `projection`. Nothing here checks an argument, or asks which backend
it is on.
"""
