"""The output folder: its lock, and the record of what each stage cost."""

import fcntl
import json
import logging
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, Interrupted, raise_if_exhausted, warn
from ..io.atomic import write_text
from ..parallel import node
from ..parallel.comm import Comm, combine, on_root
from ..parallel.progress import duration

log = logging.getLogger("bkpure")
VERSION = 1
LOCK_SECONDS = 4.0


def _try_lock(descriptor: int) -> None:
    """Take a POSIX record lock on the whole file, which GPFS, Lustre and NFS share between nodes; flock they may not.

    On Linux the lock belongs to the open file and not the process, so it also keeps out a second job in this process.
    """
    try:
        if hasattr(fcntl, "F_OFD_SETLK"):
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0))
        else:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except PermissionError:
        raise BlockingIOError from None


def _take_lock(descriptor: int) -> None:
    """The ranks of a killed job can outlive its launcher by a moment, so a held lock is tried again."""
    deadline = time.monotonic() + LOCK_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return _try_lock(descriptor)
        time.sleep(0.1)
    _try_lock(descriptor)


def local_lock_option(folder: Path, mounts: Path = Path("/proc/mounts")) -> str | None:
    """The option, if any, with which the folder's file system was mounted to keep locks within each node."""
    options: list[str] = []
    with suppress(OSError):
        table = [line.split() for line in mounts.read_text().splitlines()]
        above = [row for row in table if folder.resolve().is_relative_to(row[1].replace("\\040", " "))]
        options = max(reversed(above), key=lambda row: len(row[1]))[3].split(",") if above else []
    return next(
        (name for name in options if name in ("localflock", "nolock", "local_lock=all", "local_lock=posix")), None
    )


class Workspace:
    """Methods are collective."""

    def __init__(self, folder: Path, comm: Comm) -> None:
        self.folder, self.comm = folder, comm
        self._lock: int | None = None
        self.locked = False

    def _acquire(self) -> None:
        path = self.folder / ".lock"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise_if_exhausted(error)
            raise InputError(f"{self.folder}: output: cannot be written ({error.strerror})") from None
        try:
            _take_lock(descriptor)
        except BlockingIOError:
            os.close(descriptor)
            holder = path.read_text().strip()
            raise InputError(f"{self.folder}: output: in use by another job ({holder}); wait for it to end") from None
        except OSError as error:
            message = f"{self.folder}: cannot be locked ({error.strerror}), so do not run two jobs on it"
            warn("folder-lock", message, passing=True)
        if option := local_lock_option(self.folder):
            message = f"{self.folder}: is mounted with {option}, so its lock does not keep out other nodes' jobs"
            warn("folder-lock", message, passing=True)
        self._lock = descriptor
        with suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())

    def lock(self) -> None:
        """Take the folder for writing. The system drops the lock when the job ends, however it ends."""
        if not self.locked:
            on_root(self.comm, self._acquire)
            self.locked = True

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
        self._lock, self.locked = None, False

    def _read_costs(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return dict(json.loads((self.folder / "stages.json").read_text())["stages"])
        return {}

    def costs(self) -> dict[str, Any]:
        """By stage: the key it was built for, and its wall_s, cpu_s, peak_rss_gb and ranks."""
        return on_root(self.comm, self._read_costs)

    @contextmanager
    def measuring(self, stage: str, key: str) -> Iterator[None]:
        """Record the cost of the body. A stage that a signal stopped adds its parts up."""
        log.info("%s: starting", stage)
        node.release_memory()
        node.reset_peak()
        wall, cpu, stopped = time.monotonic(), time.process_time(), None
        try:
            yield
        except Interrupted as interruption:
            stopped = interruption
        cpu, peak = combine(self.comm, np.array([time.process_time() - cpu, node.peak_bytes() / 1e9]))
        largest = max(self.comm.allgather(node.peak_bytes())) / 1e9
        wall, costs = time.monotonic() - wall, self.costs()
        earlier = costs.get(stage, {})
        if earlier.get("key") == key and earlier.get("unfinished"):
            wall, cpu = wall + earlier["wall_s"], cpu + earlier["cpu_s"]
        costs[stage] = {
            "key": key, "wall_s": round(wall, 3), "cpu_s": round(cpu, 3), "peak_rss_gb": round(peak, 4),
            "rank_rss_gb": round(largest, 4), "ranks": self.comm.size, "unfinished": stopped is not None,
        }  # fmt: skip
        text = json.dumps({"version": VERSION, "stages": costs}, indent=1)
        on_root(self.comm, lambda: write_text(self.folder / "stages.json", text))
        if stopped:
            raise stopped
        log.info("%s: done in %s, with %.2f GB over all ranks", stage, duration(wall), peak)
