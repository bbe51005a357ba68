"""`bkpure plan`: read and check all input, writing no product, and say what each stage will cost."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..observation.footprint import find_footprints
from ..observation.sample_size import LEAK_PER_DEG2, rough_sigma_r, tracks_needed
from ..parallel import node
from ..parallel.comm import Comm, on_root
from ..parallel.resources import Machine
from ..runner.stage import Stage
from ..simulations.noise import white_depth
from . import plan, preflight, season
from .crossed import Crossed
from .joint import Joint
from .pipeline import Pipeline
from .run import Run
from .stages.sizes import Sizes
from .wiring import STAGES

UK_ARCMIN_PER_NK_DEG = 0.06


@dataclass
class Planner:
    """Plans for so many `ranks`, `ranks_per_node` and `memory_gb`; by default this job's. Methods are collective."""

    comm: Comm
    ranks: int | None = None
    ranks_per_node: int | None = None
    memory_gb: float | None = None
    _sizes: dict[Run, Sizes] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("ranks", "ranks_per_node", "memory_gb"):
            value = getattr(self, name)
            if value is not None and not 0 < value <= 1_000_000:
                raise InputError(f"--{name.replace('_', '-')}: {value} must be above 0 and at most 1000000")

    @cached_property
    def _rate(self) -> float:
        return float(np.mean(self.comm.allgather(node.dgemm_rate(600))))

    def _say(self, text: str) -> None:
        on_root(self.comm, lambda: print(text, flush=True))

    def _machine(self, run: Run) -> Machine:
        machine = run.machine()
        ranks = self.ranks or machine.ranks
        machine = replace(
            machine, ranks=ranks, per_node=min(ranks, self.ranks_per_node or self.ranks or machine.per_node)
        )
        if self.memory_gb:
            return replace(machine, memory=1e9 * self.memory_gb, limit="--memory-gb")
        return machine

    def sizes(self, run: Run) -> Sizes:
        if run not in self._sizes:
            surveyed = run.config.has_scans
            self._sizes[run] = preflight.surveyed_sizes(run.inputs, run.wiring.footprint) if surveyed else run.sizes()
        return self._sizes[run]

    def _sample_advice(self, run: Run, sizes: Sizes) -> str:
        """How large a sample of the tracks the survey's depth needs."""
        inputs = run.inputs
        assert sizes.footprint is not None
        whole = (inputs.share.whole or inputs).scans.whole
        weight = sum(header.track_weights.sum() for header in whole.headers)
        seen = sum(header.track_weights.sum() for header in sizes.survey.headers) if sizes.survey else weight
        depth = run.config.noise.depth_nk_deg or white_depth(sizes.footprint.coverage) * float(np.sqrt(seen / weight))
        area = sizes.area * np.degrees(1) ** 2
        beam = inputs.beam(int(inputs.bins[-1]))
        sigma = rough_sigma_r(
            inputs.spectra["tensor"], inputs.lensed, beam, UK_ARCMIN_PER_NK_DEG * depth, area, inputs.bins
        )
        needed = tracks_needed(sigma, LEAK_PER_DEG2 * area, whole.n_pair_scansets)
        return f"this depth needs scans.sample = {needed} or so, of {whole.n_pair_scansets:,} tracks"

    def _heading(self, run: Run, sizes: Sizes, machine: Machine) -> list[str]:
        tiling = sizes.tiling
        table = run.config.purifier
        lines = [
            f"scans       {sizes.pair_scansets:,} pair-scansets, {sizes.samples:,.0f} samples",
            f"matrix      {len(sizes.coverage.pixels):,} map pixels x {len(tiling.sky):,} sky pixels, "
            f"{tiling.entries.sum():,} entries in {len(tiling)} tiles",
            f"purifier    n_observed = {sizes.order:,}; {table.method.settled(sizes.problem(machine))[1]}",
            f"basis       {table.rows.describe(len(sizes.rows.pixels), sizes.bins[-1], sizes.coverage.grid)}",
            f"machine     {machine.ranks} rank(s), {machine.per_node} a node, at {self._rate / 1e9:.0f} GFlop/s each; "
            f"{machine.memory / 1e9:.3g} GB a node ({machine.limit})",
        ]
        if sizes.footprint and sizes.coverage.n_observed:
            lines.insert(1, f"sample      {self._sample_advice(run, sizes)}")
        return lines

    def _run(self, run: Run, targets: Sequence[Stage], title: str = "") -> None:
        sizes = self.sizes(run)
        machine = self._machine(run)
        stages = sorted(run.runner.closure(targets), key=lambda stage: STAGES.index(stage.name))
        pending = stages if run.inputs.scans.unwritten else run.runner.closure(targets, pending=True)
        lines = [*self._heading(run, sizes, machine), "", plan.table(stages, pending, sizes, machine, self._rate)]
        self._say("\n".join(["", title] * bool(title) + lines))
        preflight.check(run.inputs, pending, sizes, machine)

    def _crossed(self, crossed: Crossed, titles: dict[Run, str], own_targets: dict[Run, list[Stage]]) -> None:
        crossed.sizes_of = self.sizes
        for run in dict.fromkeys([*own_targets, *crossed.runs]):
            if targets := [*own_targets.get(run, ()), *crossed.needs(run)]:
                self._run(run, targets, titles[run])
        first = crossed.runs[0]
        unwritten = any(run.inputs.scans.unwritten for run in crossed.runs)
        pending = crossed.stages if unwritten else crossed.runner.closure(crossed.stages, pending=True)
        machine = self._machine(first)
        self._say(
            "\nspectra between them\n" + plan.table(crossed.stages, pending, self.sizes(first), machine, self._rate)
        )
        plan.require_fit(pending, self.sizes(first), machine, crossed.runner.folder, self.comm)

    def _with_bundles(self, run: Run, title: str) -> dict[Run, str]:
        """The titles of a run and of its bundles, whose input is then checked as a whole."""
        if run.config.has_scans:
            run.inputs.own_scans.leave_unwritten()
        titles = {run: title}
        for number, bundle in enumerate(run.bundles, 1):
            _ = run.inputs.own_scans.bundles
            titles[bundle] = f"{title}, bundle {number}" if title else f"bundle {number}"
        return titles

    def _check_weights(self, run: Run) -> None:
        for bundle, source in season.weighted_bundles(run):
            halves = []
            if sample := bundle.inputs.scans.sample:
                observation = bundle.wiring.footprint.blind_observation()
                halves = [each.coverage for each in find_footprints(observation, self.comm, sample.halves)]
            season.check_weights(bundle, source, self.sizes(bundle).coverage, halves)

    def pipeline(self, job: Pipeline) -> None:
        titles = self._with_bundles(job, "")
        job.check()
        targets = [job.wiring.stage(name) for name in job.targets]
        if job.crossed:
            self._crossed(job.crossed, titles, {job: targets})
            self._check_weights(job)
        else:
            self._run(job, targets)
        self._say("\nThe input is good, and the run fits.")

    def joint(self, job: Joint) -> None:
        for run in job.own_runs.values():
            self._with_bundles(run, "")
        job.check()
        runs = job.variants({})
        titles: dict[Run, str] = {}
        for name, run in runs.items():
            titles |= self._with_bundles(run, f"channel {name}")
        job.check_maps(lambda name: self.sizes(runs[name]).as_built.tiling.sky)
        null_tests = {run: [run.wiring.stage("null_tests")] for run in runs.values() if run.has_null_tests}
        self._crossed(job.crossing(runs), titles, null_tests)
        self._say("\nThe input is good, and the run fits.")
