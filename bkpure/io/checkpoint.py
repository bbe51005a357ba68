"""Where a long loop keeps its unfinished work."""

from dataclasses import dataclass
from pathlib import Path

from ..errors import DamagedProduct, warn
from ..parallel.comm import Comm, on_root
from .product import Product, open_product


@dataclass(frozen=True)
class Checkpoint:
    """A file, and the key of the computation that may resume from it."""

    path: Path
    key: str

    def restore(self, kind: str, comm: Comm) -> Product | None:
        """Collective: the saved state, if there is one, whole and of this computation."""
        if not on_root(comm, self.path.exists):
            return None
        try:
            product = open_product(self.path, kind, comm)
            if product.header.get("key") != self.key:
                return None
            product.verify(comm)
        except DamagedProduct as error:
            warn("damaged-product", f"{error}; starting again", passing=True)
            return None
        return product

    def discard(self, comm: Comm) -> None:
        on_root(comm, lambda: self.path.unlink(missing_ok=True))
