"""What an analysis found, and the warnings that say when its answer cannot be trusted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .. import plausibility
from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..estimators.estimators import BB
from ..inference.estimate import Fit
from ..sky.spectra import Spectra
from ..spectra.band_powers import Theory
from ..spectra.measure import Measurement
from ..spectra.null_tests import NullTest
from ..spectra.results import Results

Value = TypeVar("Value")
UNLIKELY = 1e-3
"""A set of null tests with less than this probability gets a warning."""
NEGLIGIBLE = 0.2
"""A shift of r or of a band power by less than this share of its error gets no warning."""
WASTEFUL = 1.5
"""An estimator whose sigma(r) is this many times another's gets a warning."""


@dataclass(frozen=True)
class Findings:
    """The `results` of the map of all the scans, if that was analysed; the `fit`; and by channel the `null_tests`."""

    results: Results | None
    fit: Fit | None
    null_tests: Mapping[str, Sequence[NullTest]]
    warnings: list[str]


def attempted(step: Callable[[], Value]) -> Value | None:
    """A step towards r. If the input does not allow it, the rest of the results are still worth having."""
    try:
        return step()
    except InputError as error:
        warn("no-estimate", f"r is not estimated: {error}")
        return None


def bb_power_kept(results: Results, tensor: Spectra) -> Array | None:
    """(n_band,): the purifier's raw BB of tensors over the normal estimator's, if the run has both."""
    if not {"matrix", "normal"} <= set(results.estimators):
        return None
    if "tensor" in results.raw:
        return ratio(results.tensor_mean("matrix"), results.tensor_mean("normal"))
    purified, plain = (results.windows.expected(name, Spectra(bb=tensor.bb))[BB] for name in ("matrix", "normal"))
    return ratio(purified, plain)


def warn_of_waste(results: Results, tensor: Spectra) -> None:
    """The purifier may keep so little of B that doing without it would be better."""
    errors = results.sigma_r(tensor)
    name = results.fitted_estimator
    best = min(errors, key=lambda other: np.nan_to_num(errors[other], nan=np.inf))
    if errors[name] > WASTEFUL * errors[best]:
        key = "spectra.e_factor" if name == "optimal" else "purifier.regularization"
        warn(
            "little-b-kept",
            f"r: the {name} estimator keeps too little of B for this survey: its sigma(r) is {errors[name]:.2g}, where "
            f'the {best} estimator has {errors[best]:.2g}; set {key} = "auto"',
        )


def warn_of_maps(results: Results, blind: bool) -> None:
    plausibility.warn_of_cut_windows(results.windows.window(results.estimators[0]))
    for message in results.unknown_noise():
        warn("noise-included", message)
    for message in results.negative_power(blind):
        warn("negative-power", message)


def _warn_of_probes(measurement: Measurement, probing_errors: Array) -> None:
    row = measurement.row("BB")
    errors = measurement.errors
    total = errors.fiducial[row] + errors.leakage[row] + errors.noise_bias[row]
    shifts = ratio(probing_errors * total, np.sqrt(np.diag(errors.covariance[row, :, row])))
    if (rms := np.sqrt(np.mean(shifts**2))) > NEGLIGIBLE:
        warn("few-probes", f"windows.probes: so few move the band powers by {rms:.1g} of their errors; raise it")


def _warn_of_matrix(measurement: Measurement, theory: Theory) -> None:
    """Say so if skies through the timestreams had B modes that R does not account for."""
    for row, (first, second, kind) in enumerate(measurement.spectra):
        if kind != "BB" or first != second or not measurement.errors.unmodelled[row].any():
            continue
        false_r = measurement.amplitude_weights(row, theory.tensor.bb) @ measurement.errors.unmodelled[row]
        sigma = measurement.amplitude_error(row, theory.tensor.bb)
        if abs(false_r) > NEGLIGIBLE * sigma:
            warn(
                "matrix-untrue",
                f"simulations: skies through the timestreams leak r = {false_r:.2g} more than R accounts for, beside "
                f'a sigma(r) of {sigma:.2g}; raise sky.nside, set sky.interpolation = "bilinear", or take the errors '
                'from simulations with spectra.errors = "simulations"',
            )


def warn_of_measurement(measurement: Measurement, theory: Theory, probing_errors: Array | None) -> None:
    """Say so if R or the windows are too rough. Probed windows have `probing_errors`, for the first channel's BB."""
    _warn_of_matrix(measurement, theory)
    if probing_errors is not None:
        _warn_of_probes(measurement, probing_errors)


def warn_of_null_tests(by_channel: Mapping[str, Sequence[NullTest]]) -> None:
    count = sum(map(len, by_channel.values()))
    for channel, tests in by_channel.items():
        for test in (test for test in tests if test.probability < UNLIKELY / count):
            where = f" in {channel}" if channel else ""
            warn(
                "null-test",
                f"null test: {test.spectrum} of the split by {test.split}{where} has a probability of "
                f"{test.probability:.1g}; look for what differs between its halves, and check [noise]",
            )
