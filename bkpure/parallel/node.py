"""What a rank may use of its node, and what it has used: cores, threads and memory."""

import ctypes
import gc
import os
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

from .comm import Comm
from .mpi import MPI

GARBAGE_BYTES = 5e7
"""Memory may grow by this much before it is worth looking for garbage."""


def _cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _count(variable: str) -> int:
    """The whole number in an environment variable; 0 if it holds none."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0


def neighbours(comm: Comm) -> list[set[int]]:
    """Collective: the cores that each rank on this node may run on."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores = node.allgather(_cores())
    node.Free()
    return cores


def limit_threads(comm: Comm) -> int:
    """Collective: give every loaded BLAS this rank's share of its cores, or OMP_NUM_THREADS; return the count."""
    mine = _cores()
    sharing = sum(1 for cores in neighbours(comm) if cores & mine)
    threads = _count("OMP_NUM_THREADS") or max(1, len(mine) // sharing)
    threadpool_limits(threads)
    return threads


def blas_threads() -> int:
    """The threads that this rank's BLAS may use now."""
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def _bind(cores: set[int]) -> None:
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):
            os.sched_setaffinity(int(thread.name), cores)


@contextmanager
def borrowed_cores(ranks: list[set[int]]) -> Iterator[None]:
    """Let this rank's BLAS run on the cores of all `ranks` (from `neighbours`) while they wait."""
    if len(ranks) == 1:
        yield
        return
    mine = _cores()
    threads = blas_threads()
    _bind(set().union(*ranks))
    try:
        with threadpool_limits(min(len(_cores()), threads * len(ranks))):
            yield
    finally:
        _bind(mine)


def _status_bytes(file: str, field: str) -> int | None:
    with suppress(OSError):
        for line in Path(file).read_text().splitlines():
            if line.startswith(field + ":"):
                return 1024 * int(line.split()[1])
    return None


@dataclass
class _Collection:
    """The last collection of Python's garbage: when it ended, how long it took, and the memory in use after it."""

    ended: float = 0.0
    seconds: float = 0.0
    resident: int = 0


_LAST = _Collection()


def release_memory() -> None:
    """Hand freed tiles back to the system, so that one stage's memory is not charged to the next.

    Looking for garbage takes longer than a small run's stages do. It is skipped if little has happened since last time.
    """
    start = time.monotonic()
    overdue = start - _LAST.ended > 50 * _LAST.seconds or resident_bytes() - _LAST.resident > GARBAGE_BYTES
    if overdue:
        gc.collect()
        _LAST.ended = time.monotonic()
        _LAST.seconds = _LAST.ended - start
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    if overdue:
        _LAST.resident = resident_bytes()


def resident_bytes() -> int:
    """This process's resident memory."""
    return _status_bytes("/proc/self/status", "VmRSS") or peak_bytes()


def peak_bytes() -> int:
    """This process's highest resident memory since `reset_peak`, or since its start where Linux cannot reset it."""
    return _status_bytes("/proc/self/status", "VmHWM") or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def reset_peak() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _cgroup_limits(root: Path) -> Iterator[int]:
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:  # Version 2 of cgroups has one tree for all.
            tree = root / "sys/fs/cgroup"
            name = "memory.max"
        elif "memory" in controllers.split(","):
            tree = root / "sys/fs/cgroup/memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):
                yield int((tree / str(folder).lstrip("/") / name).read_text())


def memory_limit(root: Path = Path("/")) -> tuple[int, str]:
    """The bytes that this job may use on this node, and what sets them: the hardware, a cgroup or Slurm."""
    limits = [(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the node's memory")]
    limits += [(limit, "the cgroup limit") for limit in _cgroup_limits(root)]
    if megabytes := _count("SLURM_MEM_PER_NODE") or _count("SLURM_MEM_PER_CPU") * _count("SLURM_CPUS_ON_NODE"):
        limits.append((megabytes << 20, "Slurm's memory limit"))
    return min(limits)


def dgemm_rate(order: int = 1500) -> float:
    """Floating-point operations a second of this rank's BLAS in a square product, the best of three."""
    matrix = np.asfortranarray(np.random.default_rng(0).random((order, order)))
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        scipy.linalg.blas.dgemm(1.0, matrix, matrix)
        seconds.append(time.perf_counter() - start)
    return 2 * order**3 / min(seconds)
