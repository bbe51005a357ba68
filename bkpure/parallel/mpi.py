"""mpi4py's MPI; or, where no MPI library loads, just enough of it for one process to read products and purify maps."""

from types import SimpleNamespace
from typing import Any


class _Alone:
    """The communicator of a single process. Every collective operation leaves its argument as it is."""

    rank = 0
    size = 1

    def _itself(self, *_: Any, **__: Any) -> "_Alone":
        return self

    def _same(self, value: Any, *_: Any, **__: Any) -> Any:
        return value

    Dup = Split_type = Free = Barrier = Ibarrier = Bcast = Iallreduce = _itself
    allreduce = bcast = _same

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def Get_name(self) -> str:
        return "bkpure"

    def Test(self) -> bool:
        """As its own finished request."""
        return True


def _load() -> tuple[Any, str]:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        names = dict.fromkeys(("SUM", "MIN", "MAX", "IN_PLACE", "COMM_TYPE_SHARED"))
        return SimpleNamespace(COMM_WORLD=_Alone(), **names), f"MPI does not load ({str(error).splitlines()[0]})"
    return MPI, ""


MPI, FAULT = _load()
"""FAULT says why MPI is only the stand-in, and is empty if it is real."""
