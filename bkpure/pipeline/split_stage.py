"""The matrices of jackknife splits, all in one pass over the scans."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import DamagedProduct, InputError
from ..io.product import open_product, save_arrays
from ..observation.footprint import find_footprints
from ..observation.splits import split_survey
from ..obsmat.build import build_matrices
from ..parallel.comm import on_root
from .schema import plain
from .stage import Stage

if TYPE_CHECKING:
    from .pipeline import Pipeline


def split_files(job: "Pipeline") -> list[Path]:
    return [
        job.config.output / "splits" / f"{by}_{half}.h5" for by in dict.fromkeys(job.config.splits.by) for half in "ab"
    ]


def _settings(job: "Pipeline") -> dict[str, Any]:
    if not job.config.splits.by or not job.config.has_scans:
        raise InputError(f'{job.path}: splits.by: needs scans, and some of "deck", "direction", "pairs" and "time"')
    return {"obsmat": job.key("obsmat"), "splits": plain(job.config.splits)}


def _make(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    table, observation, files = job.config.splits, job.observation, split_files(job)
    halves = [
        h for by in dict.fromkeys(table.by) for h in split_survey(observation.survey, by, table.decks, table.pairs)
    ]
    footprints = find_footprints(observation, job.comm, halves, job.control)
    checkpoints = [job.checkpoint("splits", f"_{file.stem}") for file in files]
    for matrix, file in zip(
        build_matrices(observation, footprints, job.comm, job.control, checkpoints), files, strict=True
    ):
        matrix.save(file, header | {"split": file.stem})
    save_arrays(path, "splits", job.comm, header | {"files": [f"splits/{file.name}" for file in files]}, {})
    for checkpoint in checkpoints:
        checkpoint.discard(job.comm)


def _check(job: "Pipeline") -> None:
    for file in split_files(job):
        if not on_root(job.comm, file.exists):
            raise DamagedProduct(f"{file}: missing")
        product = open_product(file, "obsmat", job.comm)
        if product.header.get("key") != job.key("splits"):
            raise DamagedProduct(f"{file}: made for other settings")
        product.verify(job.comm)


SPLITS = Stage("splits", lambda job: ["footprint"], _settings, _make, _check)
