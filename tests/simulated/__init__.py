"""Stand-ins for a GPU, which compute on the CPU but keep a device's rules."""

from dataclasses import dataclass, field


@dataclass
class Ledger:
    """What a simulated device has been asked to do."""

    operations: int = 0
    reads: int = 0
    """Transfers to the host and other waits, apart from those inside factorisations."""
    factorisations: list[str] = field(default_factory=list)
    """Calls of eigh, svd and qr, which wait or loop over a batch on a GPU."""
    largest_read: int = 0
    """In entries, like the next."""
    largest_hidden_copy: int = 0

    def read(self, entries):
        self.reads += 1
        self.largest_read = max(self.largest_read, entries)

    def clear(self):
        self.__init__()
