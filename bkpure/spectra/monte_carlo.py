"""Band-power windows by the paper's Monte Carlo method: skies with power at a single multipole, through R."""

import itertools

import healpy as hp
import numpy as np

from .. import plausibility
from ..arrays import Array, batches
from ..estimators.estimator import components
from ..estimators.estimators import Estimators
from ..io.checkpoint import Checkpoint
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import my_slice, together
from ..parallel.progress import Control
from ..sky.realise import random_stream
from .windows import CASES, Windows, per_dl, resumable_sums

SKIES_AT_ONCE = 128


def _single_multipole(ell: int, seed: int, index: int) -> Array:
    """The a_lm, up to max(ell, 2), of a field with C_l = 1 at `ell` alone."""
    values = random_stream(seed, "window", ell, index).standard_normal(2 * ell + 2).view(complex) / np.sqrt(2)
    values[0] = values[0].real * np.sqrt(2)
    alm = np.zeros(hp.Alm.getsize(max(ell, 2)), complex)
    alm[hp.Alm.getidx(max(ell, 2), ell, np.arange(ell + 1))] = values
    return alm


def monte_carlo_windows(
    matrix: ObservationMatrix,
    estimators: Estimators,
    beam: Array,
    realisations: int = 100,
    seed: int = 0,
    control: Control | None = None,
    checkpoint: Checkpoint | None = None,
    check: bool = True,
) -> Windows:
    """Collective: band-power windows by the paper's method (section 7.3.1), with their standard errors.

    Parameters
    ----------
    matrix
        R, with the estimators' apodization.
    estimators
        They also fix the bands.
    beam : ndarray, shape (lmax + 1,)
        B_l. The windows end where it does.
    realisations
        The skies for each multipole. Each is observed as T, as E and as B.
    seed
        Fixes those skies.
    check
        Whether to refuse a beam that ends before the bands do.
    """
    if check:
        plausibility.check_reach("beam", len(beam) - 1, estimators.bins, "check = False")
    comm, patch, lmax = matrix.comm, matrix.tiling.sky, len(beam) - 1
    shape = (len(CASES), estimators.n_band, lmax + 1)
    sums = {f"{group}/{name}": np.zeros(shape) for group in ("values", "errors") for name in estimators.fields}
    parts = list(batches(lmax * realisations, SKIES_AT_ONCE))

    def step(index: int) -> None:
        ells, numbers = np.divmod(np.arange(parts[index].start, parts[index].stop) + realisations, realisations)
        mine = my_slice(comm, len(ells))
        skies = np.zeros((len(patch), 3, mine.stop - mine.start))
        with together(comm):
            for column, (ell, number) in enumerate(zip(ells[mine], numbers[mine], strict=True)):
                alm = _single_multipole(int(ell), seed, int(number))
                skies[:, :, column] = patch.tqu(np.array([alm, alm, 0 * alm])).T
        inputs = {"T": skies[:, :1], "E": skies[:, 1:], "B": np.stack([-skies[:, 2], skies[:, 1]], axis=1)}
        seen = {}
        for letter, sky in inputs.items():
            maps = matrix.forward(sky.shape[1], sky)
            for name in (name for name in estimators.all_fields if components(name) == sky.shape[1]):
                seen[name, letter] = estimators.amplitudes(name, maps)[:, mine]
        for (name, fields), (i, case) in itertools.product(estimators.fields.items(), enumerate(CASES)):
            x, y = fields[case[3]], fields[case[4]]
            orders = [(p, q) for p, q in {(case[0], case[1]), (case[1], case[0])} if (x, p) in seen and (y, q) in seen]
            powers = estimators.band_sums(np.sum([seen[x, p] * seen[y, q] for p, q in orders], axis=0))
            np.add.at(sums[f"values/{name}"][i].T, ells[mine], powers.T)
            np.add.at(sums[f"errors/{name}"][i].T, ells[mine], powers.T**2)

    totals = resumable_sums(sums, len(parts), step, comm, control, checkpoint)
    means = {name: totals[f"values/{name}"] / realisations for name in estimators.fields}
    spreads = {name: np.abs(totals[f"errors/{name}"] / realisations - mean**2) for name, mean in means.items()}
    return Windows(
        estimators.bins,
        {name: mean * per_dl(beam) for name, mean in means.items()},
        {name: np.sqrt(spread / (realisations - 1)) * per_dl(beam) for name, spread in spreads.items()},
    )
