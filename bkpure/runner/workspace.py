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

from ..errors import InputError, Interrupted, raise_if_exhausted, warn
from ..io.atomic import write_text
from ..parallel import node
from ..parallel.comm import Comm, on_root
from ..parallel.progress import duration

log = logging.getLogger("bkpure")
VERSION = 1
LOCK_SECONDS = 4.0
LOCAL_LOCK_OPTIONS = ("localflock", "nolock", "local_lock=all", "local_lock=posix")


def _try_lock(descriptor: int) -> None:
    """Take a POSIX record lock on the whole file, which GPFS, Lustre and NFS share between nodes; flock they may not.

    On Linux the lock belongs to the open file and not the process, so it also keeps out a second job in this process.
    """
    try:
        if hasattr(fcntl, "F_OFD_SETLK"):
            # C's struct flock: type, whence, start, length (0 is to the end) and process.
            whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)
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
    try:
        lines = mounts.read_text().splitlines()
    except OSError:
        return None
    options_at = {}
    for line in lines:
        _, place, _, options, *_ = line.split()
        options_at[Path(place.replace("\\040", " "))] = options.split(",")  # A later mount hides an earlier one.
    folder = folder.resolve()
    nearest = next((options_at[place] for place in (folder, *folder.parents) if place in options_at), [])
    return next((option for option in nearest if option in LOCAL_LOCK_OPTIONS), None)


class Workspace:
    """Methods are collective."""

    def __init__(self, folder: Path, comm: Comm) -> None:
        self.folder = folder
        self.comm = comm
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
        self._lock = None
        self.locked = False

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
        wall_start = time.monotonic()
        cpu_start = time.process_time()
        stopped = None
        try:
            yield
        except Interrupted as interruption:
            stopped = interruption
        cpu = sum(self.comm.allgather(time.process_time() - cpu_start))
        peaks_gb = self.comm.allgather(node.peak_bytes() / 1e9)
        wall = time.monotonic() - wall_start

        costs = self.costs()
        earlier = costs.get(stage, {})
        if earlier.get("key") == key and earlier.get("unfinished"):
            wall += earlier["wall_s"]
            cpu += earlier["cpu_s"]
        costs[stage] = {
            "key": key,
            "wall_s": round(wall, 3),
            "cpu_s": round(cpu, 3),
            "peak_rss_gb": round(sum(peaks_gb), 4),
            "rank_rss_gb": round(max(peaks_gb), 4),
            "ranks": self.comm.size,
            "unfinished": stopped is not None,
        }
        text = json.dumps({"version": VERSION, "stages": costs}, indent=1)
        on_root(self.comm, lambda: write_text(self.folder / "stages.json", text))
        if stopped:
            raise stopped
        log.info("%s: done in %s, with %.2f GB over all ranks", stage, duration(wall), sum(peaks_gb))
