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
from ..runner.stage import Stage
from .stages.sizes import PlannedStage, Sizes

MAX_NODES = 4096


def predict(stages: Sequence[Stage], sizes: Sizes, machine: Machine) -> dict[str, Cost]:
    costs = {}
    for stage in stages:
        assert isinstance(stage, PlannedStage)
        cost = stage.cost(sizes, machine)
        costs[stage.name] = replace(cost, memory=cost.memory + sizes.rows_bytes)
    return costs


def _remedy(stages: Sequence[Stage], sizes: Sizes, machine: Machine) -> str:
    """The fewest nodes like these that would do, with as many of the ranks on each as fit."""

    def most_bytes(other: Machine) -> float:
        return max(other.node_bytes(cost) for cost in predict(stages, sizes, other).values())

    for nodes in sorted({round(1.2**power) for power in range(int(np.log(MAX_NODES) / np.log(1.2)) + 1)}):
        for per_node in sorted({max(1, machine.per_node >> shift) for shift in range(12)}, reverse=True):
            other = replace(machine, ranks=nodes * per_node, per_node=per_node)
            if most_bytes(other) <= machine.memory:
                return (
                    f"it would fit on {nodes} such node(s) with {per_node} rank(s) on each, {other.ranks} ranks in all"
                )
    least = most_bytes(replace(machine, ranks=1, per_node=1))
    if any(stage.name.startswith("cross") for stage in stages):
        smaller = "fewer channels, bands or spectra.bundles, or a coarser purifier.basis_deg"
    else:
        smaller = 'a coarser map.shape or sky.nside, a lower simulations.per_pass, or purifier.method = "resolvent"'
    return f"no number of such nodes would do, and 1 rank would on a node with {least / 1e9:.3g} GB; or use {smaller}"


def _free_bytes(folder: Path) -> int:
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def require_fit(
    stages: Sequence[Stage], sizes: Sizes, machine: Machine, output: Path, comm: Comm, cheaper_key: str = ""
) -> None:
    """Collective: refuse stages that would run out of memory, or of disk in the folder `output`.

    `cheaper_key` is the setting that would put the run on a smooth basis, if that would help.
    """
    costs = predict(stages, sizes, machine)
    for name, cost in costs.items():
        needed = machine.node_bytes(cost)
        if needed > machine.memory:
            remedy = _remedy(stages, sizes, machine)
            if cheaper_key:
                remedy += f". Or use the smooth basis, which needs far less: {cheaper_key}"
            raise InputError(
                f"memory: {name} needs {needed / 1e9:.3g} GB on a node with {machine.per_node} rank(s), and "
                f"{machine.limit} allows {machine.memory / 1e9:.3g} GB; {remedy}"
            )

    def shortfall() -> tuple[float, float]:
        files = [output / f"{name}.h5.partial" for name in costs]
        begun = sum(512 * file.stat().st_blocks for file in files if file.exists())
        return sum(cost.disk for cost in costs.values()) - begun, _free_bytes(output)

    needed, free = on_root(comm, shortfall)
    if needed > free:
        raise InputError(
            f"{output}: output: the disk has {free / 1e9:.3g} GB free, and the products need {needed / 1e9:.3g} GB"
        )


def table(stages: Sequence[Stage], pending: Sequence[Stage], sizes: Sizes, machine: Machine, rate: float) -> str:
    """Each stage's cost as text, for ranks that each reach `rate` floating-point operations a second."""
    lines = [f"{'stage':<20}{'memory per rank':>16}{'all ranks':>12}{'disk':>12}{'rough time':>13}"]
    to_build = {stage.name for stage in pending}
    for name, cost in predict(stages, sizes, machine).items():
        memory = machine.rank_bytes(cost)
        sizes_gb = (f"{value / 1e9:.3f} GB" for value in (memory.max(), memory.sum(), cost.disk))
        time = duration(cost.seconds(rate)) if name in to_build else "up to date"
        lines.append("{:<20}{:>16}{:>12}{:>12}{:>13}".format(name, *sizes_gb, time))
    return "\n".join(lines)
