"""Reading matrices, pictures, videos and documents as people save them. Needs the ``cli`` extra.

A reader raises `ValueError` for what it cannot read, and tells ``notify`` what it skipped.
"""

from collections.abc import Callable
from typing import TypeAlias

Notify: TypeAlias = Callable[[str], None]
