"""The tests, in one folder per layer of the library.

Each folder is a package, so that `tests.bench` cannot shadow `bench` and file names may repeat.
The helpers in `support/` are not: pyproject.toml puts them on the path, to be imported by name.
"""
