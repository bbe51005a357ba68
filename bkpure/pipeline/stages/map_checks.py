"""The stage that looks in the data's maps for what would pass as r: a compact source, or other filters than R's."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Operator
from ...covariance.blocks import StoredCovariance
from ...errors import warn
from ...estimators import empty_modes, source_finder
from ...estimators.empty_modes import EmptyModes
from ...estimators.estimator import BandModes
from ...estimators.source_finder import SourceFinder
from ...io.product import save_arrays
from ...observation.rows import MapRows
from ...parallel.resources import Cost, Machine
from ...purification.sources import beam_sigma
from ...runner.stage import Given, Job, Stage
from ...settings import added
from ..observed import ObservedMap, read_observed
from .ensembles import realisations, stored_map
from .optimal import OptimalStage
from .purifiers import PurifierStage
from .scans import MapStage
from .sizes import PlannedStage, Sizes
from .sources import SourceView

MOST_MAPS = 8
"""Of the user's maps. A longer list is one of simulations."""


class _Map(NamedTuple):
    """Polarization vectors on R's rows: the `data` (order, 1), and its `noise` (order, k), or None if not known."""

    name: str
    data: Array
    noise: Array | None


@dataclass(frozen=True, kw_only=True)
class MapChecksStage(SourceView, PlannedStage):
    """Warns of what it finds, and keeps that in its header under `sources` and `empty_modes`, by the map's name.

    `weights` are those of the estimator that r is fitted with, and `covariance` is the stage of the sky's observed
    covariances that they were made from. `noise` has the run's own noise maps, if the user's `maps` need them.
    """

    name = "map_checks"
    weights: PurifierStage | OptimalStage
    covariance: Stage
    bins: list[float]
    map: MapStage | None = added(None)
    maps: Given[tuple[ObservedMap, ...]]
    noise_maps: Given[list[list[ObservedMap]]]
    noise: Stage | None = added(None)

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        order = float(sizes.order)
        triangle = sizes.triangle_bytes(machine)
        skies = 48.0 * source_finder.DRAWS * len(sizes.tiling.sky)
        memory = np.maximum(sizes.own_bytes(machine) + 2 * triangle + skies, 3 * triangle)
        n_sky = (1 + len(source_finder.SKY_KINDS)) * source_finder.DRAWS
        flops = 2 * n_sky * (sizes.tiling.entries.sum() + order**2) + bool(self.maps.value) * order**3 / 2
        return Cost(memory, 1e4, flops / machine.ranks, 1 + n_sky * sizes.transform_seconds(self.lmax) / machine.ranks)

    @property
    def _rows(self) -> MapRows:
        return self.matrix.rows.value

    def _on_rows(self, maps: Array) -> Array:
        return self._rows.row_coverage.vectors(self._rows.from_map.apply(maps))

    def _read(self, source: ObservedMap, job: Job) -> Array:
        return self._on_rows(read_observed(source, self._rows.coverage, job.comm)[0])

    def _noise_of(self, source: ObservedMap, files: list[ObservedMap], job: Job) -> Array | None:
        if source.noise == "none":
            return np.zeros((self._rows.order, 0))
        if source.noise == "configured" and self.noise:
            first_batch = next(realisations(job.product(self.noise), "noise", self._rows.coverage, job.comm))
            noise = self._on_rows(first_batch)
        elif files:
            noise = np.hstack([self._read(file, job) for file in files[: empty_modes.DRAWS]])
        else:
            return None
        return noise if noise.shape[1] > 1 else None

    def _maps(self, job: Job) -> Iterator[_Map]:
        if self.map:
            # The timestreams went through R's own filters, so their noise is not needed.
            maps = stored_map(job.product(self.map), "tqu", self._rows.coverage)
            yield _Map("the map of the timestreams", self._on_rows(maps), None)
        for source, files in zip(self.maps.value[:MOST_MAPS], self.noise_maps.value, strict=False):
            yield _Map(str(source.file), self._read(source, job), self._noise_of(source, files, job))

    def _weigh(self, job: Job) -> Operator:
        if isinstance(self.weights, OptimalStage):
            return self.weights.read(job).weighting.apply
        return partial(self.weights.read(job, ("B",)).project, mode="B")

    def _sources(self, maps: list[_Map], job: Job) -> dict[str, Any]:
        observer = self.observer(job)
        finder = SourceFinder(observer, self._weigh(job))
        # R takes a sharper shape than the telescope's beam, since its own pixels smooth it. The flux is the same.
        true_beam = self.beam.value(len(observer.shapes.beam) - 1)
        to_true_peak = (observer.shapes.sigma / beam_sigma(true_beam)) ** 2
        found = {}
        for each in maps:
            source = finder.find(self._rows.vector_whitening.apply(each.data))
            if source:
                source = replace(source, peak_uk=to_true_peak * source.peak_uk)
                found[each.name] = asdict(source)
                warn(
                    "compact-source",
                    f"{each.name}: has a compact polarized source at RA {source.ra:.2f}, Dec {source.dec:.2f} "
                    f"degrees, with a peak of {source.peak_uk:.2g} uK ({source.significance:.0f} sigma), whose power "
                    "counts as r; list it, and any others, in sources.catalogue",
                )
        return found

    def _empty_modes(self, maps: list[_Map], job: Job) -> dict[str, float]:
        if all(each.noise is None for each in maps):
            return {}
        product = job.product(self.covariance)
        # The tensors within the bins are among all the tensors already.
        skies = [StoredCovariance(product, name, job.comm) for name in product.shapes if name != "inside"]
        modes = EmptyModes(BandModes(self._rows, np.asarray(self.bins, float), job.comm, None), skies)
        found = {}
        for each in maps:
            excess = None if each.noise is None else modes.excess(each.data, each.noise)
            if excess:
                found[each.name] = excess
                warn(
                    "other-filters",
                    f"{each.name}: has {excess:.2g} times the power that its sky and noise can explain in the modes "
                    "that R's filters remove. It was made with other filters or scans than R, or has more noise than "
                    "stated; either way its r is too high",
                )
        return found

    def make(self, job: Job) -> None:
        maps = list(self._maps(job))
        facts = {"empty_modes": self._empty_modes(maps, job), "sources": self._sources(maps, job)}
        save_arrays(job.path, self.name, job.comm, job.header | facts, {})
