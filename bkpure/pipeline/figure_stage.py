"""The stage that gathers the maps for the report, so that drawing it needs neither R nor the purifier."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import healpy as hp
import numpy as np

from ..arrays import Array
from ..io.product import save_arrays
from ..parallel.comm import combine
from ..purification.modes import Modes
from ..purification.purifier import MODES
from ..purification.solve import red_spectra
from ..sky.harmonics import degrees
from ..sky.spectra import Spectra
from .simulation_stages import realisations
from .spectra_stages import data_maps, signal_stage
from .stage import Stage

if TYPE_CHECKING:
    from .pipeline import Pipeline

EXAMPLE_R = 0.1
SHOWN_MODES = (0, 49)


def _matrix_maps(job: "Pipeline") -> dict[str, Array]:
    """A column of R and rows of R C R^T, for Q at the middle of the field."""
    matrix, coverage, patch = job.load_matrix(), job.coverage, job.tiling.sky
    points = hp.ang2vec(*coverage.grid.centres(coverage.pixels))
    middle = np.argmax((2 + points @ (coverage.z[:, 1] @ points) / coverage.z[:, 1].sum()) * coverage.polarized)
    unit = np.zeros((len(coverage.pixels), 2, 1))
    unit[middle, 0] = 1
    row = combine(job.comm, matrix.local_transpose(2, unit))[:, :, 0]
    skies = {"column": np.zeros((3, len(patch)))}
    skies["column"][1, np.argmax(row[:, 0])] = 1
    beam, spectra = job.inputs.beam(job.config.purifier.lmax), job.inputs.spectra
    models = dict(zip(("red E", "red B"), red_spectra(beam), strict=True))
    models["scalar"] = Spectra(ee=spectra["unlensed"].ee).smoothed(beam)
    models["tensor"] = Spectra(bb=EXAMPLE_R * spectra["tensor"].bb).smoothed(beam)
    alm, ell = patch.adjoint(row.T, 2, len(beam) - 1), degrees(len(beam) - 1)
    for name, model in models.items():
        skies[f"row {name}"] = patch.tqu(np.array([0 * alm[0], model.ee[ell] * alm[0], model.bb[ell] * alm[1]]))
    return dict(zip(skies, np.moveaxis(matrix.apply(np.array(list(skies.values())).T), 2, 0), strict=True))


def _make_figures(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    maps, coverage = _matrix_maps(job), job.coverage

    def first(stage: str, kind: str) -> Array:
        return next(realisations(job, job.product(stage), kind))[:, :, 0]

    maps["scalar"], maps["scalar through R"] = first(signal_stage(job), "scalar"), first("matrix_simulations", "scalar")
    maps["both"] = maps["scalar"] + np.sqrt(EXAMPLE_R) * first(signal_stage(job), "tensor")
    if data := data_maps(job):
        maps["data"] = next(iter(data.values()))[:, :, 0]
    own, arrays = coverage.stored()
    for mode in MODES:
        purifier = job.load_purifier((mode,))
        for name in sorted({"scalar", "both", "data"} & set(maps)):
            maps[f"{name} pure {mode}"] = purifier.apply(maps[name][:, :, None], mode)[:, :, 0]
        if isinstance(part := purifier.parts[mode], Modes):
            arrays[f"purity/{mode}"] = part.purity
            shown = np.minimum(SHOWN_MODES, len(part.purity) - 1)
            vectors = coverage.with_vectors(np.zeros((len(coverage.pixels), 3, len(shown))), part.select(shown))
            maps |= {f"mode {mode} {i}": vectors[:, :, i] for i in range(len(shown))}
            header["modes"] = shown.tolist()
        del purifier, part
    if job.config.simulation_kind == "timestream":
        leakage = job.product("leakage")
        for cause in leakage.header["causes"]:
            maps[f"leakage by {cause}"] = coverage.apodize(leakage.arrays[f"maps/{cause}"][:, :, None])[:, :, 0]
    tiling_header, tiling_arrays = job.tiling.stored()
    arrays |= {f"maps/{name}": values for name, values in maps.items()} | tiling_arrays
    header |= own | tiling_header | {"r": EXAMPLE_R, "purifier": job.product("purifier").header["purifier"]}
    save_arrays(path, "figures", job.comm, header, arrays)


def _needs(job: "Pipeline") -> list[str]:
    stages = ["obsmat", "purifier", "matrix_simulations", *(["map"] if job.inputs.has_data else [])]
    return stages + (["simulations", "leakage"] if job.config.simulation_kind == "timestream" else [])


def _settings(job: "Pipeline") -> dict[str, Any]:
    return {stage: job.key(stage) for stage in _needs(job)} | {"maps": job.inputs.identity(job.config.spectra.maps[:1])}


FIGURES = Stage("figures", _needs, _settings, _make_figures)
