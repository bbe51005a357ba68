"""Whether input can be what it is said to be: the one place that holds our expectations of real data.

A wrong unit, form or pixel order gives a result that looks fine. So the readers, for the commands and the API alike,
pass what they read through these checks. The limits are wide, so that good data always pass, and every refusal names
the key that overrules it. docs/inputs.md lists them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import healpy as hp
import numpy as np

from .arrays import Array
from .errors import InputError, warn

Source = str | Path

MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0}
MAX_MICROKELVIN = 1e12
"""No sky is this bright: such a value is a mark for a missing pixel, however it was rescaled."""
SENTINELS = (-999, -999.9, -999.99, -9999, -99999, -999999, 9999, 99999, 999999, -32768, -32767, -(2**31))
RADIAN_RANGE = 2 * np.pi + 1e-6
SCANS_KEY = "scans.check = false"


def refuse(source: Source, cause: str, key: str) -> NoReturn:
    """Raise the error of a failed check. `key` is the setting that overrules it."""
    raise InputError(f"{source}: {cause}; if the input is right as it is, set {key}")


# Maps


def missing_values(values: Array, microkelvin: float | None, guess: bool = True) -> Array:
    """Where a map holds NaN, UNSEEN (rescaled or not) or, with `guess`, another mark for a missing pixel.

    `microkelvin` is the map's unit, or None for a weight map, whose positive values may be of any size.
    """
    missing = ~(np.abs(values) < 1e29)
    if microkelvin is None:
        missing |= values < -1e12
    else:
        missing |= np.abs(values) > MAX_MICROKELVIN / microkelvin
    known = values[~missing]
    if not guess or not known.size:
        return missing
    for extreme in {known.min(), known.max()}:
        if _is_mark(extreme, known, is_weight=microkelvin is None):
            missing |= values == extreme
    return missing


def _is_mark(extreme: float, known: Array, is_weight: bool) -> bool:
    """Whether the least or the greatest of a map's `known` values is a mark for missing pixels."""
    marked = known == extreme
    rest = np.abs(known[~marked]).max(initial=0)
    if not 0 < rest < abs(extreme):
        return False
    if np.float32(extreme) in np.array(SENTINELS, np.float32):
        return bool(extreme < 0 or not is_weight)
    if is_weight or marked.sum() < 2 or abs(extreme) <= 1e3 * rest:
        return False
    # A map with few distinct values was made by hand, and means them all.
    return len(np.unique(known[:: 1 + known.size // 10**5])) > 20


def _spread(values: Array) -> float:
    """How far from their median nine tenths of a map's values lie, leaving out zeros and NaN."""
    known = values[np.isfinite(values) & (values != 0)]
    known = known[:: 1 + known.size // 10**6]
    return float(np.quantile(np.abs(known - np.median(known)), 0.9)) if known.size else 0.0


def check_map_unit(source: Source, card: str, tqu: Array, stated: bool) -> None:
    """Refuse T, Q, U (3, n) in uK that are far too faint or too bright for the CMB. `stated`: the header has a unit."""
    t_spread = _spread(tqu[0])
    qu_spread = _spread(tqu[1:])
    # A T that is constant, or only the rounding of a transform in single precision, says nothing of the unit.
    if t_spread > max(1e-9 * np.nanmax(np.abs(tqu[0]), initial=0), 3e-6 * qu_spread):
        name = "T"
        spread = t_spread
        faintest, brightest = (0.003 if stated else 0.35), 1e7
    else:
        name = "Q and U"
        spread = qu_spread
        faintest, brightest = (2e-5 if stated else 3e-3), 5e5
    if 0 < spread < faintest or spread > brightest:
        raise InputError(
            f"{source}: {card}: {'doubtful' if stated else 'missing'}, and a typical {name} of {spread:.2g} uK is too "
            f"{'faint' if spread < faintest else 'bright'} for the CMB; set unit (or --unit) to the true one: "
            "K, mK or uK of the CMB's temperature, or another such as K_RJ or MJy/sr"
        )


def looks_misordered(values: Array, nested: bool, margin: float = 0.4) -> bool:
    """Whether a HEALPix map is far smoother in the other pixel order: its neighbours differ by under `margin`."""
    nside = hp.npix2nside(len(values))
    pixels = np.flatnonzero(np.isfinite(values) & (values != 0))
    if nside < 4 or nside & (nside - 1) or len(pixels) < 30:
        return False
    if len(pixels) > 20_000:
        pixels = np.random.default_rng(0).choice(pixels, 20_000)

    def roughness(nest: bool) -> float:
        neighbours = hp.get_all_neighbours(nside, pixels, nest=nest)
        steps = (values[neighbours] - values[pixels])[neighbours >= 0]
        steps = steps[np.isfinite(steps)]
        return float(np.mean(steps**2)) if steps.size else np.nan

    return roughness(not nested) < margin * roughness(nested)


def looks_galactic(values: Array) -> bool:
    """Whether a RING map's own equator is much brighter than the rest, or is masked while both poles are not."""
    count = len(values)
    values = np.where(values == 0, np.nan, np.abs(values))
    equator = values[int(0.49 * count) : int(0.51 * count) + 1]
    caps = np.array([values[: count // 4], values[-count // 4 :]])
    if count < 3072 or np.isfinite(caps).mean(axis=1).min() < 0.4:
        return False
    return bool(np.isfinite(equator).mean() < 0.2 or np.nanmedian(equator) > 8 * np.nanmedian(caps))


def check_complete(source: Source, stokes: str, inside: Array) -> None:
    """Refuse a map whose values (n_stokes, n_pixel) inside the observed field are not all there."""
    holes = int((~(np.abs(inside) < MAX_MICROKELVIN)).any(axis=0).sum())
    if holes:
        raise InputError(f"{source}: {stokes}: UNSEEN or NaN at {holes} pixels inside the observed field")


def check_not_zero_filled(source: Source, whole: Array, inside: Array) -> None:
    """Refuse a map that has zeros in place of data over part of the field. Both arrays are (n_stokes, n_pixel).

    A map that is zero nearly everywhere, such as one pixel's response, is taken to be meant.
    """
    share = float((inside == 0).all(axis=0).mean()) if inside.size else 0.0
    if not share:
        return
    data = whole[np.isfinite(whole) & (whole != 0)]
    cause = f"exactly zero on {share:.1%} of the field, as if missing pixels were filled with zeros"
    if share > 0.05 and len(np.unique(data[:: 1 + data.size // 10**5])) >= 50:
        refuse(source, cause, "check = false (or --no-check)")
    warn("map-zeros", f"{source}: {cause}; the zeros are taken as data, so mask those pixels if they are not")


# Spectra and beams

_SHAPES = {"tt": (5, 40, -1.0, -1.0, 1.2), "bb": (20, 80, 0.65, 0.65, 3.2), "ee": (20, 80, 0.4, 2.3, 4.3)}
"""Between two multipoles, the CMB's log slope is under the third number as C_l, and between the last two as D_l."""
_LEVELS = {"tt": (20, 1e-2, 2e4), "ee": (80, 1e-5, 10.0), "bb": (80, 1e-7, 1.0)}
"""At one multipole, the range of D_l in uK^2, from faint tensors to well above the CMB."""


def _first_spectrum(ell: Array, columns: Mapping[str, Array], reach: Mapping[str, int]) -> str | None:
    usable = (name for name in reach if name in columns and ell[-1] >= reach[name] and columns[name].max() > 0)
    return next(usable, None)


def spectrum_form(ell: Array, columns: Mapping[str, Array]) -> str | None:
    """From their shape, whether CMB spectra (by lower-case name) are "Cl" or "Dl"; None if it does not tell."""
    name = _first_spectrum(ell, columns, {name: shape[1] * 3 // 4 for name, shape in _SHAPES.items()})
    if name is None:
        return None
    low, high, below, above, steepest = _SHAPES[name]
    high = min(high, ell[-1])
    first, last = np.interp([low, high], ell, columns[name])
    if first <= 0 or last <= 0:
        return None
    slope = np.log(last / first) / np.log(high / low)
    if slope < below:
        return "Cl"
    if above <= slope < steepest:
        return "Dl"
    return None


def level_fault(ell: Array, dl: Mapping[str, Array]) -> str | None:
    """What is wrong with the amplitude of spectra given as D_l in uK^2, or None."""
    name = _first_spectrum(ell, dl, {name: level[0] for name, level in _LEVELS.items()})
    if name is None:
        return None
    where, least, most = _LEVELS[name]
    value = np.interp(where, ell, dl[name])
    if value == 0 or least <= value <= most:
        return None
    size = "small" if value < least else "large"
    return f"D_l of {name.upper()} would be {value:.2g} uK^2 at l = {where}, too {size} for the CMB"


def ratio_to_model(power: Array, model: Array, low: int = 40, high: int = 110) -> float:
    """A C_l over a model's, around the multipoles that matter most for r; over the last half of a shorter table."""
    high = min(high, int(np.flatnonzero(power)[-1]))
    span = slice(min(low, high // 2), high + 1)
    return float(power[span].sum() / model[span].sum())


def check_like_model(source: Source, what: str, ratio: float, limit: float, advice: str) -> None:
    """Refuse a spectrum that is `limit` times above or below the shipped one, and mention a smaller difference."""
    cause = f"{what} is {ratio:.2g} times the shipped spectrum; {advice}"
    if not 1 / limit < ratio < limit:
        refuse(source, cause, "check = false")
    if not 0.6 < ratio < 1.6:
        warn("spectra-level", f"{source}: {cause}")


def check_beam(source: Source, beam: Array) -> None:
    """Refuse a B_l, scaled to start at 1, that no telescope has."""
    if beam.max() > 1.5 or beam.min() < -0.3:
        ell = int(np.argmax((beam > 1.5) | (beam < -0.3)))
        cause = f"B_l: reaches {beam[ell]:.3g} times its first value at l = {ell}, where a beam falls from 1 towards 0"
        refuse(source, f"{cause}; choose its column with the key column", "check = false")


def check_reach(source: Source, last: int, bins: Array, key: str = "spectra.check = false") -> None:
    """Refuse a range of multipoles that ends at `last`, before the bins do."""
    if last < np.ceil(bins[-1]) - 1:
        cause = f"ends at l = {last}, before the last bin does (spectra.bins, {bins[-1]:g}), which would bias that bin"
        refuse(source, f"{cause}; extend it, or end the bins sooner", key)


def warn_of_cut_windows(windows: Array) -> None:
    """Mention band-power windows (n_band, lmax + 1) that have not died away by their last multipole."""
    lmax = windows.shape[1] - 1
    cut = np.flatnonzero(windows[:, -1] > 0.05 * windows.max(axis=1))
    if len(cut):
        warn(
            "windows-cut",
            f"windows: that of bin {cut[0] + 1} has not died away at l = {lmax}, where they end, so a sky with power "
            "beyond that gives too high a band power; raise windows.lmax, and simulations.lmax if it is set",
        )


# Scans


@dataclass(frozen=True)
class ScanExtremes:
    """The largest values met in each scanset's live samples, each (n_scanset,), and -1 where there was none.

    Angles are absolute values in degrees, with RA and psi taken about 0. `throw` is the range of azimuth, and `sweep`
    the arc on the sky, both over the longest halfscan. `gain` is the mean square response to Q and U, 1 for a
    crossed pair. `kept` is the share of white noise's power that the filters leave.
    """

    ra: Array
    dec: Array
    az: Array
    psi: Array
    throw: Array
    sweep: Array
    gain: Array
    kept: Array


def check_pointing(names: list[str], found: ScanExtremes, ground_bins: bool) -> None:
    """Refuse scansets whose angles look like radians or see no polarization, and filters that leave nothing."""
    live = found.ra >= 0
    small_az = live & (found.az <= RADIAN_RANGE)
    small_sky = live & (found.ra <= RADIAN_RANGE) & (found.dec <= RADIAN_RANGE / 4)
    advice = 'write degrees, or give the datasets the attribute units = "rad"'
    for index in np.flatnonzero(small_sky & (small_az | (found.throw > 10 * found.sweep))):
        refuse(names[index], f"ra, dec: all within 2 pi and pi / 2, so they look like radians; {advice}", SCANS_KEY)
    for index in np.flatnonzero(small_az & (found.sweep > 5 * found.throw) & (found.throw > 0))[:1]:
        cause = f"az: spans {found.throw[index]:.2g} where the scans are {found.sweep[index]:.2g} degrees long"
        if ground_bins:
            refuse(names[index], f"{cause}, so it looks like radians; {advice}", SCANS_KEY)
        warn("scans-radians", f"{names[index]}: {cause}, so it looks like radians; {advice}")
    for index in np.flatnonzero((found.gain >= 0) & (found.gain < 0.05)):
        cause = (
            "psi_b: nearly parallel to psi, so the difference sees no polarization; is it 90 degrees on, in degrees?"
        )
        refuse(names[index], cause, SCANS_KEY)
    emptied = live & (found.kept < 1e-9)
    cause = (
        "filters: nothing is left of the timestreams; the ground filter needs several halfscans each way "
        "(or filters.ground_bin_deg), and the polynomial more samples in a halfscan than it has coefficients"
    )
    if emptied.any() and (emptied == live).all():
        refuse(names[int(np.argmax(emptied))], cause, SCANS_KEY)
    if emptied.any():
        warn("scans-emptied", f"{names[int(np.argmax(emptied))]} and {emptied.sum() - 1} more: {cause}")


def check_angles(source: Source, found: ScanExtremes, weights: Array) -> None:
    """Refuse detector angles that look like radians. `weights` sums w- alpha^2, w- alpha beta and w- beta^2."""
    aa, ab, bb = weights
    # The eigenvalues of the weight matrix of Q and U. At exactly one angle, other checks give a better message.
    spread = np.hypot(aa - bb, 2 * ab)
    weakest = (aa + bb - spread) / 2
    strongest = (aa + bb + spread) / 2
    if not 1e-9 * (aa + bb) / 2 < weakest < 0.02 * strongest:
        return
    cause = "psi: the detector angles all lie within a few degrees, and can hardly separate Q from U"
    if found.psi.max() <= RADIAN_RANGE:
        advice = 'they look like radians; write degrees, or give the dataset the attribute units = "rad"'
        refuse(source, f"{cause}; {advice}", SCANS_KEY)
    warn("detector-angles", f"{source}: {cause}; add scans at other deck angles, or detectors at other angles")


def check_timestreams(names: list[str], peaks: Array, unit_known: bool) -> None:
    """Refuse timestreams too faint for uK, from each scanset's largest |sum| and |diff|: (n_scanset, 2), -1 if none."""
    for stream, column in zip(("sum", "diff"), peaks.T, strict=True):
        if (column == 0).any() and (column > 0).any():
            warn(
                "timestream-zero",
                f"{names[int(np.argmax(column == 0))]}: {stream}: zero throughout, and mapped at full weight; "
                "give it a weight of 0, or leave the file out",
            )
    if unit_known:
        return
    peak = peaks.max(axis=1)
    typical = np.median(peak[peak > 0]) if (peak > 0).any() else np.inf
    faintest = 0.01 if (peaks[:, 0] > 0).any() else 1e-3
    advice = 'convert them to uK, or give the datasets the attribute units = "K" or "mK"'
    # One quiet scanset among louder ones is in another unit only if it is far below them.
    stands_out = (typical < faintest) | (peak < 1e-4 * peak.max())
    for index in np.flatnonzero((peak > 0) & (peak < faintest) & stands_out):
        cause = f"sum, diff: at most {peak[index]:.2g}, which is too faint for uK; {advice}, or set scans.unit"
        refuse(names[index], cause, 'scans.unit = "uK"')
    total, difference = peaks.max(axis=0)
    if 0 < total < 0.5 or 1e-9 * max(total, 0) < difference < 0.03 or difference > 1e7:
        warn(
            "timestream-unit",
            f"{names[0]}: sum, diff: reach {max(total, 0):.2g} and {max(difference, 0):.2g}, which is unusual in uK; "
            "set scans.unit to settle their unit",
        )


# Observation matrices


def check_matrix_diagonal(source: Source, diagonal: Array, weighted: bool) -> None:
    """Refuse an R whose non-zero diagonal is far from the share of a pixel that filters leave, which is under 1."""
    typical = float(np.quantile(np.abs(diagonal), 0.9)) if len(diagonal) else 0.0
    if 0.02 < typical < 1.6:
        return
    cause = f"its diagonal is about {typical:.2g}, where an observation matrix has a little under 1"
    if weighted:
        refuse(
            source, f"divided by invcov, {cause}; invcov must be this matrix's own, and it weighted", "check = false"
        )
    refuse(source, f"{cause}, so it looks noise-weighted; name its inverse covariance map with invcov", "check = false")
