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
from .sums import resumable_sums
from .windows import CASES, Windows, per_dl, spectra_among

SKIES_AT_ONCE = 128


def _single_multipole(ell: int, seed: int, index: int) -> Array:
    """The a_lm, up to max(ell, 2), of a field with C_l = 1 at `ell` alone."""
    values = random_stream(seed, "window", ell, index).standard_normal(2 * ell + 2).view(complex) / np.sqrt(2)
    values[0] = values[0].real * np.sqrt(2)
    alm = np.zeros(hp.Alm.getsize(max(ell, 2)), complex)
    alm[hp.Alm.getidx(max(ell, 2), ell, np.arange(ell + 1))] = values
    return alm


def _observed(
    matrix: ObservationMatrix, estimators: Estimators, ells: Array, numbers: Array, seed: int, mine: slice
) -> dict[tuple[str, str], Array]:
    """Collective: the amplitudes of this rank's skies, by field and by whether the sky is taken as T, E or B."""
    patch = matrix.tiling.sky
    skies = np.zeros((len(patch), 3, len(ells)))
    with together(matrix.comm):
        for column, (ell, number) in enumerate(zip(ells, numbers, strict=True)):
            alm = _single_multipole(int(ell), seed, int(number))
            skies[:, :, column] = patch.tqu(np.array([alm, alm, 0 * alm])).T
    # Turning the polarization by 45 degrees makes B of E.
    inputs = {"T": skies[:, :1], "E": skies[:, 1:], "B": np.stack([-skies[:, 2], skies[:, 1]], axis=1)}
    seen = {}
    for letter in estimators.letters:
        maps = matrix.apply(inputs[letter])
        for field in estimators.all_fields:
            if components(field) == components(letter):
                seen[field, letter] = estimators.apply(field, maps)[:, mine]
    return seen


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
    comm = matrix.comm
    lmax = len(beam) - 1
    shape = (len(CASES), estimators.n_band, lmax + 1)
    sums = {f"{group}/{name}": np.zeros(shape) for group in ("values", "errors") for name in estimators.fields}
    parts = list(batches(lmax * realisations, SKIES_AT_ONCE))

    def step(index: int) -> None:
        # The skies go by multipole from l = 1, and within that by number.
        ells, numbers = np.divmod(np.arange(parts[index].start, parts[index].stop) + realisations, realisations)
        mine = my_slice(comm, len(ells))
        seen = _observed(matrix, estimators, ells[mine], numbers[mine], seed, mine)
        for (name, fields), (row, case) in itertools.product(estimators.fields.items(), enumerate(CASES)):
            sky, spectrum = case.split(">")
            if spectrum not in spectra_among(estimators.letters):
                continue
            first, second = (fields[letter] for letter in spectrum)
            orders = [(p, q) for p, q in {sky, sky[::-1]} if (first, p) in seen and (second, q) in seen]  # type: ignore[str-unpack]
            powers = estimators.band_sums(np.sum([seen[first, p] * seen[second, q] for p, q in orders], axis=0))
            np.add.at(sums[f"values/{name}"][row].T, ells[mine], powers.T)
            np.add.at(sums[f"errors/{name}"][row].T, ells[mine], powers.T**2)

    totals = resumable_sums(sums, len(parts), step, comm, control, checkpoint, "windows")
    windows = Windows(estimators.bins, {})
    for name in estimators.fields:
        mean = totals[f"values/{name}"] / realisations
        variance = np.abs(totals[f"errors/{name}"] / realisations - mean**2)
        windows.values[name] = mean * per_dl(beam, beam)
        windows.errors[name] = np.sqrt(variance / (realisations - 1)) * per_dl(beam, beam)
    return windows
