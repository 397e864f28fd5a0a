"""Stand-ins for a GPU, which compute on the CPU but keep a device's rules."""

import math
from dataclasses import dataclass, field


@dataclass
class Ledger:
    """What a simulated device has been asked to do."""

    operations: int = 0
    reads: int = 0
    """Transfers to the host and other waits, apart from those inside factorisations."""
    factorisations: list[str] = field(default_factory=list)
    """Calls of eigh, svd and qr, which wait or loop over a batch on a GPU."""
    shapes: list[tuple[int, ...]] = field(default_factory=list)
    """What each of those was given."""
    largest_read: int = 0
    """In entries, like the next two."""
    largest_upload: int = 0
    largest_hidden_copy: int = 0

    def factorise(self, name, shape):
        self.factorisations.append(name)
        self.shapes.append(tuple(shape))

    def loops(self, largest_eigh=32):
        """The factorisations that CUDA would take member by member, with their shapes."""
        limits = {"eigh": largest_eigh, "svd": 32, "qr": 0}
        return [
            (name, shape)
            for name, shape in zip(self.factorisations, self.shapes, strict=True)
            if math.prod(shape[:-2]) > 1 and max(shape[-2:]) > limits[name]
        ]

    def read(self, entries):
        self.reads += 1
        self.largest_read = max(self.largest_read, entries)

    def clear(self):
        self.__init__()
