"""``python -m bench``."""

import sys

try:
    from .cli import main
except ModuleNotFoundError as error:
    library = str(error.name).partition(".")[0]
    sys.exit(f"The benchmarks need {library}, from the bench extra: pip install -e '.[bench]'")

sys.exit(main())
