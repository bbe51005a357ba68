"""Building each stage when its product is needed and is missing, out of date or damaged."""

import dataclasses
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import DamagedProduct, warn
from ..io.product import Product, checking_before_storing, open_product
from ..parallel.comm import Comm, on_root
from ..parallel.progress import Control
from ..settings import Part, keyed_fields
from .digests import Digests, digest
from .notes import Notes, captured
from .stage import Given, Job, Reads, Stage
from .user_code import class_sources
from .workspace import Workspace

log = logging.getLogger("bkpure")


class Runner:
    """The products in one folder. `provenance` goes into the header of each. Methods are collective."""

    def __init__(self, folder: Path, comm: Comm, control: Control, provenance: dict[str, Any]) -> None:
        self.folder = folder
        self.comm = comm
        self.control = control
        self.provenance = provenance
        self.workspace = Workspace(folder, comm)
        self.digests = Digests(folder, comm, control.digests)
        self._settings: dict[str, dict[str, Any]] = {}
        self._products: dict[str, Product | None] = {}
        self._stale: set[str] = set()
        """The stages of which the log has said why they are out of date."""
        self._notes = Notes(folder)
        self._built: list[tuple[str, str]] = []
        self._said: list[str] = []
        self.pending: set[str] = set()
        """The stages that are being built, or soon will be."""

    def identity(self, value: Any) -> Any:
        """A setting as JSON's types, with the digest of each file's contents in place of its name."""
        if isinstance(value, Given):
            return self.identity(value.identity)
        if isinstance(value, Path):
            return self.digests.of([value])[0]
        if isinstance(value, tuple | list):
            return [self.identity(item) for item in value]
        if isinstance(value, dict):
            return {name: self.identity(item) for name, item in value.items()}
        if not dataclasses.is_dataclass(value):
            return value
        fields = {name: self.identity(getattr(value, name)) for name in keyed_fields(value)}
        if isinstance(value, Part):
            return self._kind(value) | fields
        if list(fields) == ["file"]:
            return fields["file"]
        return fields

    def _kind(self, part: Part) -> dict[str, Any]:
        """Which code a part runs: bkpure's own is known by its version, and a plugin's by its files."""
        found: dict[str, Any] = {"kind": part.kind}
        if part.version > 1:
            found["kind_version"] = part.version
        if files := class_sources(type(part)):
            found["kind_code"] = self.identity(files)
        return found

    def declared(self, reads: Reads) -> dict[str, Any]:
        """The identity of each field that counts in a key, with those of nested `Reads` brought up to this level."""
        found: dict[str, Any] = {}
        for name in keyed_fields(reads):
            value = getattr(reads, name)
            if isinstance(value, Stage):
                entries = {value.name: self.key(value)}
            elif isinstance(value, Reads):
                entries = self.declared(value)
            elif isinstance(value, Part):
                entries = self.identity(value)
                entries[name] = entries.pop("kind")
            else:
                entries = {name: self.identity(value)}
            for key, entry in entries.items():
                if found.setdefault(key, entry) != entry:
                    raise TypeError(f"{type(reads).__name__} reads two different things called {key}")
        return found

    def settings(self, stage: Stage) -> dict[str, Any]:
        """Everything that a stage's result depends on, with files and earlier stages by their digests."""
        if stage.name not in self._settings:
            settings = self.declared(stage)
            if stage.version > 1:
                settings["algorithm"] = stage.version
            self._settings[stage.name] = settings
        return self._settings[stage.name]

    def key(self, stage: Stage) -> str:
        return digest([stage.name, self.settings(stage)])

    def job(self, stage: Stage) -> Job:
        def product(other: Stage) -> Product:
            if other.name not in {named.name for named in stage.stages()}:
                raise TypeError(f"the stage {stage.name} reads {other.name}, and does not declare it")
            return self.product(other)

        header = {"key": self.key(stage), "settings": self.settings(stage)} | self.provenance
        return Job(self.folder / f"{stage.name}.h5", header, self.comm, self.control, product)

    def _examine(self, stage: Stage) -> Product | None:
        """The stage's file, if it can be used. If not, the log says why."""
        path = self.folder / f"{stage.name}.h5"
        if not on_root(self.comm, path.exists):
            return None
        try:
            product = open_product(path, stage.name, self.comm)
            if product.header.get("key") == self.key(stage):
                product.verify(self.comm)
                stage.verify(self.job(stage))
                return product
            before = product.header.get("settings", {})
            now = self.settings(stage)
            changed = [name for name in now | before if digest(before.get(name)) != digest(now.get(name))]
            if stage.name not in self._stale:
                log.info("%s: out of date, since this changed: %s", stage.name, ", ".join(changed))
                self._stale.add(stage.name)
        except DamagedProduct as error:
            warn("damaged-product", f"{error}; it will be built again", passing=True)
        return None

    def current(self, stage: Stage) -> Product | None:
        """A stage's product, if it is there, whole and made from the present settings and input."""
        if stage.name not in self._products:
            self._products[stage.name] = self._examine(stage)
        return self._products[stage.name]

    def closure(self, targets: Iterable[Stage], pending: bool = False) -> list[Stage]:
        """The stages behind these targets, each after those it needs; with `pending`, just those still to be built."""
        found: dict[str, Stage] = {}

        def visit(stage: Stage) -> None:
            if stage.name not in found and not (pending and self.current(stage)):
                for earlier in stage.stages():
                    visit(earlier)
                found[stage.name] = stage

        for target in targets:
            visit(target)
        return list(found.values())

    def build(
        self, targets: list[Stage], prepare: Callable[[list[Stage]], list[Stage]] = lambda stages: stages
    ) -> None:
        """Bring these stages up to date. `prepare` gets those to be built, and may refuse them or reorder them."""
        if not self.closure(targets, pending=True):
            return
        if not self.workspace.locked:
            self.workspace.lock()
            # Another job may have finished a stage since it was examined.
            self._products = {name: product for name, product in self._products.items() if product}
        pending = self.closure(targets, pending=True)
        # Every input file is digested now, so that a missing one is found before any heavy work.
        for stage in pending:
            self.key(stage)
        self.pending |= {stage.name for stage in pending}
        for stage in prepare(pending):
            if self.current(stage) is None:
                self.control.stop_if_asked(self.comm)
                self._make(stage)
            self.pending.discard(stage.name)

    def _make(self, stage: Stage) -> None:
        job = self.job(stage)
        self.digests.require_unchanged(self.comm)
        with self.noting(), checking_before_storing(self.digests.require_unchanged):
            with self.workspace.measuring(stage.name, self.key(stage)):
                stage.make(job)
            self._built.append((stage.name, self.key(stage)))
        self._products[stage.name] = open_product(job.path, stage.name, self.comm)

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Keep the body's warnings: for this job, and in the folder for as long as the stages that it builds last."""
        before = len(self._built)
        with captured(self.comm) as messages:
            yield
        self._said += messages
        if keys := dict(self._built[before:]):
            on_root(self.comm, lambda: self._notes.add(keys, messages))

    def warnings(self, targets: Iterable[Stage], keys: Mapping[str, str] | None = None) -> list[str]:
        """This job's, and the earlier jobs' that made these stages, those behind them, or stages with these `keys`."""
        keys = {stage.name: self.key(stage) for stage in self.closure(targets)} | dict(keys or {})
        earlier = on_root(self.comm, lambda: self._notes.messages(keys))
        # Older versions stored a warning without the name of its entry.
        by_words = {message.partition(" (see warnings.md#")[0]: message for message in earlier + self._said}
        return list(by_words.values())

    def product(self, stage: Stage) -> Product:
        self.build([stage])
        product = self.current(stage)
        assert product is not None
        return product
