"""Predicting each stage's memory, disk and time, choosing the solver, and refusing what cannot fit."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from ..errors import InputError
from ..parallel import node
from ..parallel.comm import Comm, on_root
from ..parallel.progress import duration
from ..purification.lapack import MAX_ORDER
from .costs import Cost, Sizes, stage_cost

MAX_NODES = 4096


@dataclass(frozen=True)
class Machine:
    """`ranks` in all, `per_node` on each node, which allows `memory` bytes because of `limit`."""

    ranks: int
    per_node: int
    memory: float
    limit: str

    @classmethod
    def of(cls, comm: Comm, memory_gb: float | None = None) -> "Machine":
        """Collective: that of this job, taking the fullest and the smallest of its nodes."""
        limit = min(comm.allgather(node.memory_limit())) if memory_gb is None else (memory_gb * 1e9, "run.memory_gb")
        return cls(comm.size, max(comm.allgather(len(node.neighbours(comm)))), *limit)

    def node_bytes(self, cost: Cost) -> float:
        """What the fullest node needs."""
        return float(np.add.reduceat(cost.memory, np.arange(0, self.ranks, self.per_node)).max())


def choose_solver(sizes: Sizes, machine: Machine) -> tuple[Literal["slepc", "lapack"], str]:
    """The solver of the eigenproblem, and why."""
    asked = sizes.config.purifier.solver
    if asked != "auto":
        return asked, "purifier.solver says so"
    if sizes.config.purifier.petsc_options:
        return "slepc", "purifier.petsc_options are set"
    if machine.per_node < machine.ranks:
        return "slepc", "the ranks span several nodes"
    if sizes.order > MAX_ORDER:
        return "slepc", f"the order is above LAPACK's limit of {MAX_ORDER}"
    needed = machine.node_bytes(stage_cost("purifier", sizes, machine.ranks, "lapack"))
    if needed > machine.memory and machine.node_bytes(stage_cost("purifier", sizes, machine.ranks, "slepc")) < needed:
        return "slepc", f"LAPACK would need {needed / 1e9:.3g} GB on one node, above {machine.limit}"
    return "lapack", f"all ranks share one node, where it is the faster, and needs {needed / 1e9:.3g} GB"


def predict(stages: Sequence[str], sizes: Sizes, machine: Machine) -> dict[str, Cost]:
    solver = choose_solver(sizes, machine)[0]
    return {stage: stage_cost(stage, sizes, machine.ranks, solver) for stage in stages}


def _remedy(stages: Sequence[str], sizes: Sizes, machine: Machine) -> str:
    """The fewest nodes like these that would do, with as many of the ranks on each as fit."""
    for nodes in sorted({round(1.2**power) for power in range(int(np.log(MAX_NODES) / np.log(1.2)) + 1)}):
        for per_node in sorted({max(1, machine.per_node >> shift) for shift in range(12)}, reverse=True):
            other = replace(machine, ranks=nodes * per_node, per_node=per_node)
            if all(other.node_bytes(cost) <= machine.memory for cost in predict(stages, sizes, other).values()):
                return (
                    f"it would fit on {nodes} such node(s) with {per_node} rank(s) on each, {other.ranks} ranks in all"
                )
    least = max(
        machine.node_bytes(cost) for cost in predict(stages, sizes, replace(machine, ranks=1, per_node=1)).values()
    )
    return (
        f"no number of such nodes would do, and 1 rank would on a node with {least / 1e9:.3g} GB; or use a coarser "
        'map.shape or sky.nside, a lower simulations.per_pass, or purifier.method = "resolvent"'
    )


def _free_bytes(folder: Path) -> int:
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def require_fit(stages: Sequence[str], sizes: Sizes, machine: Machine, comm: Comm) -> None:
    """Collective: refuse stages that would run out of memory or of disk."""
    costs, output = predict(stages, sizes, machine), sizes.config.output
    for stage, cost in costs.items():
        if (needed := machine.node_bytes(cost)) > machine.memory:
            raise InputError(
                f"memory: {stage} needs {needed / 1e9:.3g} GB on a node with {machine.per_node} rank(s), and "
                f"{machine.limit} allows {machine.memory / 1e9:.3g} GB; {_remedy(stages, sizes, machine)}"
            )

    def shortfall() -> tuple[float, float]:
        files = [output / f"{stage}.h5.partial" for stage in stages]
        begun = sum(512 * file.stat().st_blocks for file in files if file.exists())
        return sum(cost.disk for cost in costs.values()) - begun, _free_bytes(output)

    needed, free = on_root(comm, shortfall)
    if needed > free:
        raise InputError(
            f"{output}: output: the disk has {free / 1e9:.3g} GB free, and the products need {needed / 1e9:.3g} GB"
        )


def describe(stages: Sequence[str], done: Sequence[str], sizes: Sizes, machine: Machine, rate: float) -> str:
    """The plan as text, for ranks that each reach `rate` floating-point operations a second."""
    tiling, (solver, reason) = sizes.tiling, choose_solver(sizes, machine)
    eigen = sizes.config.purifier.method == "eigen"
    lines = [
        f"scans       {sizes.pair_scansets:,} pair-scansets, {sizes.samples:,.0f} samples",
        f"matrix      {len(sizes.coverage.pixels):,} map pixels x {len(tiling.sky):,} sky pixels, "
        f"{tiling.entries.sum():,} entries in {len(tiling)} tiles",
        f"purifier    n_observed = {sizes.order:,}; " + (f"{solver}, since {reason}" if eigen else "resolvent"),
        f"machine     {machine.ranks} rank(s), {machine.per_node} a node, at {rate / 1e9:.0f} GFlop/s each; "
        f"{machine.memory / 1e9:.3g} GB a node ({machine.limit})",
        "",
        f"{'stage':<20}{'memory per rank':>16}{'all ranks':>12}{'disk':>12}{'rough time':>13}",
    ]
    for stage, cost in predict(stages, sizes, machine).items():
        sizes_gb = (f"{value / 1e9:.3f} GB" for value in (cost.memory.max(), cost.memory.sum(), cost.disk))
        time = "up to date" if stage in done else duration(cost.seconds(rate))
        lines.append("{:<20}{:>16}{:>12}{:>12}{:>13}".format(stage, *sizes_gb, time))
    return "\n".join(lines)
