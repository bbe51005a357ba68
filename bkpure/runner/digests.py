"""Digests of the contents of input files, from which a stage's key is made.

A key must describe the very bytes that were used, though a job reads its input at many times. So a job takes each
digest once, checks then that the file is as it was when the configuration named it, and checks again whenever it
stores a product or a checkpoint. If the file has changed, the job stops and stores nothing.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from ..errors import InputError, raise_if_exhausted
from ..io.atomic import write_text
from ..io.stamps import Stamp, stamp_of
from ..parallel.comm import Comm, collect, my_slice, on_root, together

VERSION = 3
"""Of the cache, which is simply dropped if it has another."""

Digester = Callable[[str], Any]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _refuse_changed(name: str | Path) -> NoReturn:
    raise InputError(
        f"{name}: has changed since this job began, so nothing more is stored; start the job again, and it will "
        "build what depends on that file"
    )


@dataclass
class Taken:
    """A file's digest, with the `stamps` that it and the files that it links to had then, by name."""

    digest: Any
    stamps: dict[str, Stamp]
    settled: bool = True
    """Whether those stamps were old enough that a later job can rely on them."""


class Digests:
    """Those of one job's input. Methods are collective.

    Parameters
    ----------
    folder
        They are remembered there, so that a later job reads a file again only if its stamp has changed.
    taken
        By digester and file. All of a job's output folders share it.
    """

    def __init__(self, folder: Path, comm: Comm, taken: dict[tuple[Digester, str], Taken]) -> None:
        self.path = folder / "inputs.json"
        self.comm = comm
        self._taken = taken
        self._remembered: dict[str, Any] = on_root(comm, self._read)

    def _read(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self.path.read_text())
            if stored["version"] == VERSION:
                return {name: [list(label), value] for name, (label, value) in dict(stored["files"]).items()}
        return {}

    def _save(self) -> None:
        with suppress(OSError):
            if self.path.parent.exists():
                write_text(self.path, json.dumps({"version": VERSION, "files": self._remembered}))

    def _take(self, name: str, function: Digester, linked: Callable[[str], list[str]]) -> Taken:
        """Not collective."""
        try:
            stamps = {file: stamp_of(file) for file in [name, *linked(name)]}
            label, value = self._remembered.get(name, [None, None])
            if label == _label(function, stamps):
                return Taken(value, stamps)
            settled = all(stamp.settled for stamp in stamps.values())
            return Taken(function(name), stamps, settled)
        except OSError as error:
            raise_if_exhausted(error)
            raise InputError(f"{error.filename or name}: {error.strerror}") from None

    def _remember(self, function: Digester, fresh: dict[str, Taken]) -> None:
        entries = {name: [_label(function, each.stamps), each.digest] for name, each in fresh.items() if each.settled}
        if any(self._remembered.get(name) != entry for name, entry in entries.items()):
            self._remembered |= entries
            on_root(self.comm, self._save)

    def of(
        self,
        paths: Sequence[str | Path],
        function: Digester = file_digest,
        linked: Callable[[str], list[str]] = lambda _: [],
    ) -> list[Any]:
        """`function` of each file, which may also read the files that are `linked` from it."""
        new = [path for path in paths if (function, str(path)) not in self._taken]
        if new:
            mine = {}
            with together(self.comm):
                for name in map(str, new[my_slice(self.comm, len(new))]):
                    mine[name] = self._take(name, function, linked)
                    _require_unchanged(function, name, mine[name])
            fresh = {name: taken for part in collect(self.comm, mine) for name, taken in part.items()}
            with together(self.comm):
                # Each rank read the configuration at its own time.
                for path in new:
                    when_named = getattr(path, "stamp", None)
                    if when_named not in (None, fresh[str(path)].stamps[str(path)]):
                        _refuse_changed(path)
            self._taken.update({(function, name): taken for name, taken in fresh.items()})
            self._remember(function, fresh)
        return [self._taken[function, str(path)].digest for path in paths]

    def require_unchanged(self, comm: Comm) -> None:
        """Collective on `comm`: raise InputError if a file is no longer what its digest says."""
        entries = list(self._taken.items())
        with together(comm):
            for (function, name), taken in entries[my_slice(comm, len(entries))]:
                _require_unchanged(function, name, taken)


def _label(function: Digester, stamps: dict[str, Stamp]) -> list[Any]:
    """What a remembered digest is good for, as JSON's types."""
    return [function.__name__, *map(list, stamps.values())]


def _require_unchanged(function: Digester, name: str, taken: Taken) -> None:
    try:
        stamps = {file: stamp_of(file) for file in taken.stamps}
    except FileNotFoundError:
        return  # No other bytes can be read from a file that is gone.
    if stamps == taken.stamps:
        return
    for file, stamp in stamps.items():
        if stamp._replace(changed_ns=0) != taken.stamps[file]._replace(changed_ns=0):
            _refuse_changed(file)
    # Perhaps only the permissions have changed, which is no reason to stop a long job.
    if function(name) != taken.digest:
        _refuse_changed(name)
    taken.stamps = stamps
