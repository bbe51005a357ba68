"""Predicting each stage's memory, disk and time, and refusing what cannot fit."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel.comm import Comm, on_root
from ..parallel.progress import duration
from ..parallel.resources import Cost, Machine
from .costs import Sizes, stage_cost

MAX_NODES = 4096


def predict(stages: Sequence[str], sizes: Sizes, machine: Machine) -> dict[str, Cost]:
    return {stage: stage_cost(stage, sizes, machine) for stage in stages}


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
        needed = machine.node_bytes(cost)
        if needed > machine.memory:
            remedy = _remedy(stages, sizes, machine)
            if key := sizes.config.purifier.rows.cheaper_key(sizes.bins[-1], sizes.coverage.grid):
                remedy += f". Or use the smooth basis, which needs far less: {key}"
            raise InputError(
                f"memory: {stage} needs {needed / 1e9:.3g} GB on a node with {machine.per_node} rank(s), and "
                f"{machine.limit} allows {machine.memory / 1e9:.3g} GB; {remedy}"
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
    tiling, method = sizes.tiling, sizes.config.purifier.method.settled(sizes.problem(machine))[1]
    basis = sizes.config.purifier.rows.describe(len(sizes.rows.pixels), sizes.bins[-1], sizes.coverage.grid)
    lines = [
        f"scans       {sizes.pair_scansets:,} pair-scansets, {sizes.samples:,.0f} samples",
        f"matrix      {len(sizes.coverage.pixels):,} map pixels x {len(tiling.sky):,} sky pixels, "
        f"{tiling.entries.sum():,} entries in {len(tiling)} tiles",
        f"purifier    n_observed = {sizes.order:,}; {method}",
        f"basis       {basis}",
        f"machine     {machine.ranks} rank(s), {machine.per_node} a node, at {rate / 1e9:.0f} GFlop/s each; "
        f"{machine.memory / 1e9:.3g} GB a node ({machine.limit})",
        "",
        f"{'stage':<20}{'memory per rank':>16}{'all ranks':>12}{'disk':>12}{'rough time':>13}",
    ]
    for stage, cost in predict(stages, sizes, machine).items():
        memory = machine.rank_bytes(cost)
        sizes_gb = (f"{value / 1e9:.3f} GB" for value in (memory.max(), memory.sum(), cost.disk))
        time = "up to date" if stage in done else duration(cost.seconds(rate))
        lines.append("{:<20}{:>16}{:>12}{:>12}{:>13}".format(stage, *sizes_gb, time))
    return "\n".join(lines)
