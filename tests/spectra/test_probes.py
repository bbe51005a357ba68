"""Probed windows: exact in the limit, unbiased below it, and honest about their error."""

import numpy as np
import pytest

import bkpure
from bkpure.spectra import probes
from bkpure.spectra.probes import Dealt
from support import close, small_matrix

BEAM = bkpure.gaussian_beam(300, 45)
TENSOR = {"tensor": bkpure.SkyModel(BEAM).spectra("tensor")}


@pytest.fixture(scope="module", params=[None, bkpure.HealpixGrid(16)], ids=["radec", "healpix"])
def analysis(request, comm):
    matrix = small_matrix(comm, request.param)
    bins = [12, 20, 26] if request.param else [10, 28, 40]
    estimators = bkpure.Estimators(matrix.coverage, bins, comm, only="smith", temperature=False)
    return matrix, estimators, bkpure.exact_windows(matrix, estimators, BEAM, TENSOR)


@pytest.mark.mpi
def test_with_a_probe_for_every_mode_they_are_exact(analysis):
    matrix, estimators, exact = analysis
    found = bkpure.exact_windows(matrix, estimators, BEAM, TENSOR, probes=int(np.diff(estimators.starts).max()))
    close(found.values["smith"], exact.values["smith"])
    close(found.bb_covariance("tensor", "smith"), exact.bb_covariance("tensor", "smith"))
    assert found.probing_error("smith") == exact.probing_error("smith") == 0


def test_over_many_signs_they_are_unbiased_and_scatter_as_they_say(analysis, monkeypatch):
    matrix, estimators, exact = analysis
    stream = probes.random_stream
    found = []
    for seed in range(24):
        monkeypatch.setattr(probes, "random_stream", lambda *labels, seed=seed: stream(seed, *labels))
        found.append(bkpure.exact_windows(matrix, estimators, BEAM, TENSOR, probes=6))
    shifts = np.array([each.window("smith").sum(axis=1) for each in found]) / exact.window("smith").sum(axis=1) - 1
    assert (np.abs(shifts.mean(axis=0)) < 3.5 * shifts.std(axis=0) / np.sqrt(len(found))).all()
    reported = np.sqrt(np.mean([each.probing_errors["smith"] ** 2 for each in found], axis=0))
    assert reported == pytest.approx(shifts.std(axis=0), rel=0.5)
    variances = np.array([np.diag(each.bb_covariance("tensor", "smith")) for each in found])
    gap = variances.mean(axis=0) - np.diag(exact.bb_covariance("tensor", "smith"))
    assert (np.abs(gap) < 3.5 * variances.std(axis=0) / np.sqrt(len(found))).all()


@pytest.mark.parametrize("count", [8, 40, 128])
def test_neighbouring_modes_go_to_different_probes(count):
    places = np.indices((30, 30)).reshape(2, -1).T - 10
    dealt = Dealt.among(count, places, "")
    assert dealt.count == count
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    together = (dealt.probe[:, None] == dealt.probe) & (distances > 0)
    assert distances[together].min() > 0.85 * np.sqrt(count)
