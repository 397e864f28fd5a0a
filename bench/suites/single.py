"""The headline: six float64 matrices against every peer, and two that have no low rank."""

from collections.abc import Iterator

from ..common.settings import Settings
from ..common.tables import Table
from ..contests.comparison import compare
from ..measuring.targets import Target
from ..problems.cases import full_rank_cases, headline_cases


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    yield from compare(
        "single", "Single matrices", headline_cases(settings.quick), settings, targets
    )
    yield from compare("full_rank", "Full rank", full_rank_cases(settings.quick), settings, targets)
