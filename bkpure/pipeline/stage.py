"""What a stage of the pipeline is."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .pipeline import Pipeline


@dataclass(frozen=True)
class Stage:
    """A stage makes the product `<name>.h5`.

    `needs` names the stages whose products `make` reads. `settings` gives everything that the result depends on,
    the keys of other stages included; its digest is the stage's key. `make` gets the path and the header to write.
    `check` raises DamagedProduct if other files that belong to the product are not whole.
    """

    name: str
    needs: Callable[["Pipeline"], list[str]]
    settings: Callable[["Pipeline"], dict[str, Any]]
    make: Callable[["Pipeline", Path, dict[str, Any]], None]
    check: Callable[["Pipeline"], None] | None = None
