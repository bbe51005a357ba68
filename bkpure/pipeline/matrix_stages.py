"""Stages from the scans to the purifier: R, the covariances and the eigenproblem."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..covariance.blocks import StoredCovariance
from ..covariance.observed import write_covariances
from ..obsmat.build import build_matrices
from ..obsmat.coadd import coadd_matrices
from ..obsmat.toast import read_toast_matrix
from ..purification.solve import eigen_purifier, red_spectra, resolvent_purifier
from .plan import choose_solver
from .scan_stages import template_settings
from .schema import plain
from .stage import Stage

if TYPE_CHECKING:
    from .pipeline import Pipeline

log = logging.getLogger("bkpure")


def _obsmat_settings(job: "Pipeline") -> dict[str, Any]:
    scans = job.config.scans
    if not job.config.has_scans:
        return {"toast_matrix": job.inputs.identity(scans.toast_matrix), "coadd": job.inputs.identity(scans.coadd)}
    return {"footprint": job.key("footprint"), "filters": plain(job.config.filters.filters)} | template_settings(job)


def _make_obsmat(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    scans, checkpoint = job.config.scans, job.checkpoint("obsmat")
    if scans.toast_matrix:
        matrix = read_toast_matrix(scans.toast_matrix, job.comm, (job.plain_coverage, job.tiling))
    elif scans.coadd:
        matrix = coadd_matrices(scans.coadd, job.comm)
    else:
        (matrix,) = build_matrices(job.observation, [job.footprint], job.comm, job.control, [checkpoint])
    matrix.save(path, header)
    checkpoint.discard(job.comm)


def apodized_settings(job: "Pipeline") -> dict[str, Any]:
    """What the apodized R depends on."""
    masks = job.config.map.masks
    smoothing = job.config.map.smoothing_deg if "inverse-variance" in masks else None
    return {"obsmat": job.key("obsmat"), "apodization": job.inputs.identity(masks), "smoothing_deg": smoothing}


def _make_covariance(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    e, b = red_spectra(job.inputs.beam(job.config.purifier.lmax))
    write_covariances(job.load_matrix(), {"e": e, "b": b}, path, header, job.control)


def _purifier_settings(job: "Pipeline") -> dict[str, Any]:
    settings = plain(job.config.purifier)
    if job.config.purifier.method == "resolvent":
        settings = {name: settings[name] for name in ("method", "regularization")}
    return settings | {"covariance": job.key("covariance")}


def _make_purifier(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    table = job.config.purifier
    e, b = (StoredCovariance(job.product("covariance"), name, job.comm) for name in "eb")
    if table.method == "resolvent":
        purifier = resolvent_purifier(job.coverage, e, b, table.regularization, job.control)
    else:
        solver, reason = choose_solver(job.sizes(), job.machine)
        log.info("purifier: order %d, by %s: %s", e.order, solver, reason)
        arguments = table.regularization, table.fraction, solver, table.petsc_options
        purifier = eigen_purifier(job.coverage, e, b, *arguments, job.control)
    purifier.save(path, header)


OBSMAT = Stage("obsmat", lambda job: ["footprint"] if job.config.has_scans else [], _obsmat_settings, _make_obsmat)
COVARIANCE = Stage(
    "covariance",
    lambda job: ["obsmat"],
    lambda job: apodized_settings(job) | {"beam": job.inputs.beam_identity, "lmax": job.config.purifier.lmax},
    _make_covariance,
)
PURIFIER = Stage("purifier", lambda job: ["covariance"], _purifier_settings, _make_purifier)
