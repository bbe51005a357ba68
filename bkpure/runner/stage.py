"""What a stage is: a record of everything that it reads, and a function of just that."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from ..io.checkpoint import Checkpoint
from ..io.product import Product
from ..parallel.comm import Comm
from ..parallel.progress import Control

Value = TypeVar("Value")


class Given(Generic[Value]):
    """An input that is loaded only if a stage is built. What `identify` returns stands for it in the stage's key."""

    def __init__(self, load: Callable[[], Value], identify: Callable[[], Any] = lambda: None) -> None:
        self._load = load
        self._identify = identify

    @cached_property
    def value(self) -> Value:
        return self._load()

    @cached_property
    def identity(self) -> Any:
        return self._identify()


class Reads:
    """A frozen dataclass of things that a stage reads, each of which counts in the stage's key under its own name.

    A field may be a plain setting, a file, a `Given`, an earlier `Stage`, or a further `Reads`, whose fields then
    count as if they were these. `settings.added` and `settings.unkeyed` mark the exceptions.
    """

    def stages(self) -> Iterator["Stage"]:
        """The earlier stages whose products it reads."""
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, Stage):
                if field.metadata.get("product", True):
                    yield value
            elif isinstance(value, Reads):
                yield from value.stages()


def declaration_only() -> Any:
    """A field for an earlier stage whose inputs are read again, and whose product is not."""
    return dataclasses.field(metadata={"product": False})


@dataclass(frozen=True)
class Job:
    """What a stage is given to work with: where to write, the `header` to write, and the products that it named."""

    path: Path
    header: dict[str, Any]
    comm: Comm
    control: Control
    product: Callable[["Stage"], Product]

    def checkpoint(self, part: str = "") -> Checkpoint:
        return Checkpoint(self.path.with_name(f"{self.path.stem}{part}.checkpoint"), self.header["key"])


class Stage(Reads, ABC):
    """Makes the product `<name>.h5`. Raise `version` when a correction changes its result, and it is built again."""

    name: ClassVar[str]
    version: ClassVar[int] = 1

    @abstractmethod
    def make(self, job: Job) -> None:
        """Collective: write the product to `job.path`."""

    def verify(self, job: Job) -> None:
        """Collective: raise DamagedProduct if other files that belong to the product are not whole."""
