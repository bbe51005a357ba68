"""Digests of the contents of input files, from which a stage's key is made."""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.atomic import write_text
from ..parallel.comm import Comm, collect, my_slice, on_root, together

VERSION = 2
"""Of the cache, which is simply dropped if it has another."""


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stamp(name: str) -> list[int]:
    status = os.stat(name)
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


class Digests:
    """Remembers digests in the output folder, so that a file is read again only if its size or times change."""

    def __init__(self, folder: Path, comm: Comm) -> None:
        self.path, self.comm = folder / "inputs.json", comm
        self._known: dict[str, Any] = on_root(comm, self._read)

    def _read(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self.path.read_text())
            return dict(stored["files"]) if stored["version"] == VERSION else {}
        return {}

    def _save(self) -> None:
        with suppress(OSError):
            if self.path.parent.exists():
                write_text(self.path, json.dumps({"version": VERSION, "files": self._known}))

    def of(
        self, paths: Sequence[str | Path], function: Callable[[str], Any] = file_digest,
        linked: Callable[[str], list[str]] = lambda _: [],
    ) -> list[Any]:  # fmt: skip
        """Collective: `function` of each file, which may also read the files that are `linked` from it."""
        names, fresh = [str(path) for path in paths], {}
        with together(self.comm):
            for name in names[my_slice(self.comm, len(names))]:
                try:
                    stamp = [function.__name__, *map(_stamp, [name, *linked(name)])]
                    if self._known.get(name, [None])[0] != stamp:
                        fresh[name] = [stamp, function(name)]
                except OSError as error:
                    raise InputError(f"{error.filename or name}: {error.strerror}") from None
        fresh = {name: entry for part in collect(self.comm, fresh) for name, entry in part.items()}
        if fresh:
            self._known |= fresh
            on_root(self.comm, self._save)
        return [self._known[name][1] for name in names]
