"""What a rank may use of its node, and what it has used: cores, threads and memory."""

import ctypes
import gc
import os
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

from .comm import Comm
from .mpi import MPI


def _cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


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
    asked = os.environ.get("OMP_NUM_THREADS", "")
    threads = int(asked) if asked.isdigit() and int(asked) else max(1, len(mine) // sharing)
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
    mine, threads = _cores(), blas_threads()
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


def release_memory() -> None:
    """Hand freed tiles back to the system, so that one stage's memory is not charged to the next."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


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
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / mount / str(folder).lstrip("/") / name).read_text())


def memory_limit(root: Path = Path("/")) -> tuple[int, str]:
    """The bytes that this job may use on this node, and what sets them: the hardware, a cgroup or Slurm."""
    limits = [(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the node's memory")]
    limits += [(limit, "the cgroup limit") for limit in _cgroup_limits(root)]
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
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
