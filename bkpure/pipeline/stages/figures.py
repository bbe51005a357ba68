"""The stage that gathers the maps for the report, so that drawing it needs neither R nor the purifier."""

from dataclasses import dataclass

import healpy as hp
import numpy as np

from ...arrays import Array
from ...io.product import save_arrays
from ...observation.basis import Basis
from ...obsmat.matrix import ObservationMatrix
from ...purification.method import MODES
from ...purification.modes import Modes
from ...purification.purifier import red_spectra
from ...runner.stage import Job, Stage
from ...settings import added
from ...sky.harmonics import degrees
from ...sky.spectra import Spectra
from ..observed import ObservedMap, read_observed
from .ensembles import realisations
from .purifiers import PurifierStage
from .scans import MapStage
from .simulations import LeakageStage, MatrixSimulationsStage, SimulationsStage

EXAMPLE_R = 0.1
SHOWN_MODES = (0, 49)


def _matrix_maps(matrix: ObservationMatrix, basis: Basis | None, models: dict[str, Spectra]) -> dict[str, Array]:
    """A column of R and rows of R C R^T, for Q at the middle of the field. One rank makes their skies."""
    coverage, patch = basis.coverage if basis else matrix.coverage, matrix.tiling.sky
    points = hp.ang2vec(*coverage.grid.centres(coverage.pixels))
    middle = np.argmax((2 + points @ (coverage.z[:, 1] @ points) / coverage.z[:, 1].sum()) * coverage.polarized)
    unit = np.zeros((len(coverage.pixels), 3, 1))
    unit[middle, 1] = 1
    if basis:
        unit = basis.whitened(basis.coordinates(unit)[:, 1:], transposed=True) / basis.areas[middle]
    row = matrix.transposed(2, unit[:, -2:])
    skies = np.zeros((len(patch), 3, (1 + len(models)) * row.shape[2]))
    if row.size:
        skies[np.argmax(row[:, 0, 0]), 1, 0] = 1
        lmax = max(model.lmax for model in models.values())
        alm, ell = patch.adjoint(row[:, :, 0].T, 2, lmax), degrees(lmax)
        for column, model in enumerate(models.values(), 1):
            skies[:, :, column] = patch.tqu(np.array([0 * alm[0], model.ee[ell] * alm[0], model.bb[ell] * alm[1]])).T
    names = ["column", *(f"row {name}" for name in models)]
    maps = matrix.apply(skies)
    return dict(zip(names, np.moveaxis(basis.maps_with(maps) if basis else maps, 2, 0), strict=True))


@dataclass(frozen=True, kw_only=True)
class FiguresStage(Stage):
    """`maps` holds the first of the user's maps, if there is one."""

    name = "figures"
    obsmat: Stage
    purifier: PurifierStage
    matrix_simulations: MatrixSimulationsStage
    maps: tuple[ObservedMap, ...]
    map: MapStage | None = added(None)
    simulations: SimulationsStage | None = added(None)
    leakage: LeakageStage | None = added(None)

    def _models(self) -> dict[str, Spectra]:
        covariance, spectra = self.purifier.covariance, self.matrix_simulations.skies.spectra.value
        beam = covariance.beam.value(covariance.lmax)
        models = dict(zip(("red E", "red B"), red_spectra(beam), strict=True))
        models["scalar"] = Spectra(ee=spectra["unlensed"].ee).smoothed(beam)
        return models | {"tensor": Spectra(bb=EXAMPLE_R * spectra["tensor"].bb).smoothed(beam)}

    def _observed_maps(self, job: Job) -> dict[str, Array]:
        coverage, signal = self.purifier.coverage, self.simulations or self.matrix_simulations

        def first(stage: Stage, kind: str) -> Array:
            basis = self.purifier.basis if isinstance(stage, MatrixSimulationsStage) else None
            maps = next(realisations(job.product(stage), kind, basis.rows if basis else coverage, job.comm))[:, :, :1]
            return (basis.maps_with(maps) if basis else maps)[:, :, 0]

        def stored(stage: Stage, name: str) -> Array:
            return coverage.apodize(job.product(stage).arrays[name][:, :, None])[:, :, 0]

        maps = {"scalar": first(signal, "scalar"), "scalar through R": first(self.matrix_simulations, "scalar")}
        maps["both"] = maps["scalar"] + np.sqrt(EXAMPLE_R) * first(signal, "tensor")
        if self.map:
            maps["data"] = stored(self.map, "tqu")
        elif self.maps:
            maps["data"] = read_observed(self.maps[0], coverage, job.comm)[0][:, :, 0]
        if self.leakage:
            for cause in job.product(self.leakage).header["causes"]:
                maps[f"leakage by {cause}"] = stored(self.leakage, f"maps/{cause}")
        return maps

    def make(self, job: Job) -> None:
        matrix = self.purifier.covariance.matrix.read(job)
        coverage, tiling = self.purifier.coverage, matrix.tiling
        maps = _matrix_maps(matrix, self.purifier.basis, self._models())
        del matrix
        maps |= self._observed_maps(job)
        header, arrays = coverage.stored()
        for mode in MODES:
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
            del purifier, part
        tiling_header, tiling_arrays = tiling.stored()
        arrays |= {f"maps/{name}": values for name, values in maps.items()} | tiling_arrays
        header |= tiling_header | {"r": EXAMPLE_R, "purifier": job.product(self.purifier).header["purifier"]}
        save_arrays(job.path, self.name, job.comm, job.header | header, arrays)
