"""Digests of the contents of input files, from which a stage's key is made."""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..io.atomic import write_text
from ..parallel.comm import Comm, collect, my_slice, on_root, together
from ..scans.files import read_scanset, reading
from ..scans.scanset import PER_SAMPLE

VERSION = 1


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def scanset_digests(path: str) -> list[str]:
    """One digest of what R depends on, and one of the timestreams. Without its weights, a timestream is in both."""
    scanset = read_scanset(path)
    parts = {}
    with reading(path):
        for name in ("az", "halfscans", "boresight", "focal_plane", "weight_sum", "weight_diff", *PER_SAMPLE):
            if (values := getattr(scanset, name)) is not None:
                state = hashlib.sha256(f"{values.dtype} {values.shape}".encode())
                for row in values if isinstance(values, h5py.Dataset) else [values]:
                    state.update(np.ascontiguousarray(row).tobytes())
                parts[name] = state.hexdigest()
    data = {name: parts.get(name) for name in ("sum", "diff")}
    geometry = {name: value for name, value in parts.items() if name not in data or f"weight_{name}" not in parts}
    return [digest([geometry, scanset.phase, scanset.polconv, scanset.deck, list(scanset.pairs)]), digest(data)]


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

    def of(self, paths: Sequence[str | Path], function: Callable[[str], Any] = file_digest) -> list[Any]:
        """Collective: `function` of each file."""
        names, fresh = [str(path) for path in paths], {}
        with together(self.comm):
            for name in names[my_slice(self.comm, len(names))]:
                try:
                    status = os.stat(name)
                    stamp = [function.__name__, status.st_size, status.st_mtime_ns, status.st_ctime_ns]
                    if self._known.get(name, [None])[0] != stamp:
                        fresh[name] = [stamp, function(name)]
                except OSError as error:
                    raise InputError(f"{name}: {error.strerror}") from None
        fresh = {name: entry for part in collect(self.comm, fresh) for name, entry in part.items()}
        if fresh:
            self._known |= fresh
            on_root(self.comm, self._save)
        return [self._known[name][1] for name in names]
