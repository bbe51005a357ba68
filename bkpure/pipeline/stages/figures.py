"""The stage that gathers the maps for the report, so that drawing it needs neither R nor the purifier."""

from dataclasses import dataclass

import healpy as hp
import numpy as np

from ...arrays import Array
from ...io.product import save_arrays
from ...observation.rows import MapRows
from ...observation.tiling import Tiling
from ...obsmat.matrix import ObservationMatrix
from ...parallel.resources import Cost, Machine
from ...purification.method import MODES
from ...purification.modes import Modes
from ...purification.purifier import red_spectra
from ...runner.stage import Given, Job, Stage
from ...settings import added, unkeyed
from ...sky.harmonics import degrees
from ...sky.spectra import Spectra
from ..observed import ObservedMap, read_observed
from .ensembles import realisations, stored_map
from .purifiers import CovarianceStage, PurifierStage
from .scans import MapStage
from .simulations import LeakageStage, MatrixSimulationsStage, SimulationsStage
from .sizes import PlannedStage, Sizes
from .views import batch_bytes

EXAMPLE_R = 0.1
SHOWN_MODES = (0, 49)


def _matrix_maps(matrix: ObservationMatrix, rows: MapRows, models: dict[str, Spectra]) -> dict[str, Array]:
    """A column of R and rows of R C R^T, for Q at the middle of the field. One rank makes their skies."""
    coverage = rows.coverage
    patch = matrix.tiling.sky
    points = hp.ang2vec(*coverage.grid.centres(coverage.pixels))
    centre = coverage.z[:, 1] @ points / coverage.z[:, 1].sum()
    middle = np.argmax((2 + points @ centre) * coverage.polarized)
    unit = np.zeros((len(coverage.pixels), 2, 1))
    unit[middle, 0] = 1
    row = matrix.transpose(rows.to_map.transpose(unit))
    skies = np.zeros((len(patch), 2, (1 + len(models)) * row.shape[2]))
    if row.size:
        skies[np.argmax(row[:, 0, 0]), 0, 0] = 1
        lmax = max(model.lmax for model in models.values())
        ell = degrees(lmax)
        e, b = patch.adjoint(row[:, :, 0].T, 2, lmax)
        for column, model in enumerate(models.values(), 1):
            skies[:, :, column] = patch.synthesis(np.array([model.ee[ell] * e, model.bb[ell] * b]), 2).T
    polarized = rows.to_map.apply(matrix.apply(skies))
    maps = np.pad(polarized, ((0, 0), (1, 0), (0, 0)))
    return dict(zip(["column", *(f"row {name}" for name in models)], np.moveaxis(maps, 2, 0), strict=True))


@dataclass(frozen=True, kw_only=True)
class FiguresStage(PlannedStage):
    """`maps` holds the first of the user's maps, if there is one.

    Only the settings of the `covariance` are read. The keys of the purifier and of the simulations cover those and the
    `spectra`; in a run that lacks either, `shown` does.
    """

    name = "figures"
    obsmat: Stage
    purifier: PurifierStage | None = added(None)
    matrix_simulations: MatrixSimulationsStage | None = added(None)
    maps: tuple[ObservedMap, ...]
    map: MapStage | None = added(None)
    simulations: SimulationsStage | None = added(None)
    leakage: LeakageStage | None = added(None)
    shown: Given[None] | None = added(None)
    covariance: Given[CovarianceStage] = unkeyed()
    spectra: Given[dict[str, Spectra]] = unkeyed()

    @property
    def _rows(self) -> MapRows:
        return self.covariance.value.matrix.rows.value

    def _models(self) -> dict[str, Spectra]:
        spectra = self.spectra.value
        beam = self.covariance.value.beam.value(self.covariance.value.lmax)
        models = dict(zip(("red E", "red B"), red_spectra(beam), strict=True))
        models["scalar"] = Spectra(ee=spectra["unlensed"].ee).smoothed(beam)
        return models | {"tensor": Spectra(bb=EXAMPLE_R * spectra["tensor"].bb).smoothed(beam)}

    def _first_simulation(self, job: Job, stage: Stage, kind: str) -> Array:
        rows = self._rows
        if isinstance(stage, MatrixSimulationsStage):
            on_rows = next(realisations(job.product(stage), kind, rows.row_coverage, job.comm))
            return rows.to_map.apply(on_rows[:, :, :1])[:, :, 0]
        return next(realisations(job.product(stage), kind, rows.coverage, job.comm))[:, :, 0]

    def _observed_maps(self, job: Job) -> dict[str, Array]:
        coverage = self._rows.coverage
        maps = {}
        if self.matrix_simulations:
            signal = self.simulations or self.matrix_simulations
            maps["scalar"] = self._first_simulation(job, signal, "scalar")
            maps["scalar through R"] = self._first_simulation(job, self.matrix_simulations, "scalar")
            maps["both"] = maps["scalar"] + np.sqrt(EXAMPLE_R) * self._first_simulation(job, signal, "tensor")
        if self.map:
            maps["data"] = stored_map(job.product(self.map), "tqu", coverage)[:, :, 0]
        elif self.maps:
            maps["data"] = read_observed(self.maps[0], coverage, job.comm)[0][:, :, 0]
        if self.leakage:
            product = job.product(self.leakage)
            for cause in product.header["causes"]:
                maps[f"leakage by {cause}"] = stored_map(product, f"maps/{cause}", coverage)[:, :, 0]
        return maps

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        held = sizes.own_bytes(machine)
        if self.purifier:
            held = np.maximum(held, self.purifier.half_bytes(sizes, machine) / machine.ranks)
        memory = held + 3 * batch_bytes(sizes) + 40 * sizes.map_bytes
        return Cost(memory, 30 * sizes.map_bytes, 0, 1 + 8e-9 * sizes.tiling.entries.sum() / machine.ranks)

    def make(self, job: Job) -> None:
        matrix = self.covariance.value.matrix.read(job, temperature=False)
        maps = _matrix_maps(matrix, self._rows, self._models())
        del matrix
        maps |= self._observed_maps(job)
        header, arrays = self._rows.coverage.stored()
        for mode in MODES if self.purifier else ():
            assert self.purifier is not None
            purifier = self.purifier.read(job, (mode,))
            for name in sorted({"scalar", "both", "data"} & set(maps)):
                maps[f"{name} pure {mode}"] = purifier.apply(maps[name][:, :, None], mode)[:, :, 0]
            part = purifier.parts[mode]
            if isinstance(part, Modes):
                arrays[f"purity/{mode}"] = part.purity
                shown = np.minimum(SHOWN_MODES, len(part.purity) - 1)
                vectors = purifier.as_maps(part.select(shown))
                maps |= {f"mode {mode} {i}": vectors[:, :, i] for i in range(len(shown))}
                header["modes"] = shown.tolist()
            header["purifier"] = job.product(self.purifier).header["purifier"]
            del purifier, part
        stored = job.product(self.obsmat)
        tiling_header, tiling_arrays = Tiling.restored(stored.header, stored.arrays).stored()
        arrays |= {f"maps/{name}": values for name, values in maps.items()} | tiling_arrays
        save_arrays(job.path, self.name, job.comm, job.header | header | tiling_header | {"r": EXAMPLE_R}, arrays)
