"""The experiments of Liu and Yu (arXiv:2508.07553), with their published figures beside ours."""

from collections.abc import Iterator

from ..common.settings import Settings
from ..common.tables import Table
from . import background, compression, heavy_tail, synthetic, values


def run(settings: Settings) -> Iterator[Table]:
    yield synthetic.table(synthetic.TYPE_I, settings)
    yield synthetic.table(synthetic.TYPE_II, settings)
    yield values.table(settings)
    yield heavy_tail.table(settings)
    yield compression.cranfield(settings)
    yield compression.mandrill(settings)
    yield background.table(settings)
