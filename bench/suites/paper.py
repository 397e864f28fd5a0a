"""The paper's experiments. They run on NumPy, whatever the targets."""

from collections.abc import Iterator

from ..common.settings import Settings
from ..common.tables import Table
from ..measuring.targets import Target
from ..paper import background, compression, heavy_tail, synthetic, values


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    yield synthetic.table(synthetic.TYPE_I, settings)
    yield synthetic.table(synthetic.TYPE_II, settings)
    yield values.table(settings)
    yield heavy_tail.table(settings)
    yield compression.cranfield(settings)
    yield compression.mandrill(settings)
    yield background.table(settings)
