"""How a run's results lie in the arrays of its products (docs/formats.md)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..estimators.estimators import SPECTRA, Powers
from ..sky.spectra import Spectra
from .band_powers import Theory, shipped_theory
from .measure import POLARIZED, WITH_T, Measurement
from .migration import STORED_ORDER
from .results import Results
from .windows import Windows

Label = int | Literal["null"]
"""A pair of maps by its number, or any one map with the configured noise."""
_THEORY = "theory"
_MEASURED = "measured"


def measurement_prefix(label: Label, estimator: str, kinds: Sequence[str]) -> str:
    return f"{_MEASURED}/{label}/{estimator}/{' '.join(kinds)}/"


def store_theory(theory: Theory) -> dict[str, Array]:
    return {
        f"{_THEORY}/lensed_ee": theory.lensed.ee,
        f"{_THEORY}/lensed_bb": theory.lensed.bb,
        f"{_THEORY}/tensor_bb": theory.tensor.bb,
        f"{_THEORY}/numbers": np.array([theory.lensing_amplitude, theory.simulated_r]),
    }


def _restore_theory(arrays: Mapping[str, Array], header: Mapping[str, Any]) -> Theory:
    """Earlier releases stored at most the lensing that the exact errors assumed, and their configuration."""
    if f"{_THEORY}/numbers" in arrays:
        lensed = Spectra(ee=arrays[f"{_THEORY}/lensed_ee"], bb=arrays[f"{_THEORY}/lensed_bb"])
        return Theory(lensed, Spectra(bb=arrays[f"{_THEORY}/tensor_bb"]), *arrays[f"{_THEORY}/numbers"].tolist())
    shipped = shipped_theory()
    if "lensing_bb" in arrays:
        return replace(shipped, lensed=replace(shipped.lensed, bb=arrays["lensing_bb"]))
    simulations = header.get("config", {}).get("simulations", {})
    return replace(shipped, lensing_amplitude=simulations.get("lensing_amplitude", 1.0))


def _measurements(arrays: Mapping[str, Array], label: Label, estimator: str) -> list[Measurement]:
    found = []
    for kinds in (POLARIZED, WITH_T):
        prefix = measurement_prefix(label, estimator, kinds)
        if f"{prefix}raw" in arrays:
            found.append(Measurement.restored([(0, 0, kind) for kind in kinds], arrays, prefix))
    return found


def _as_sets(results: Results, name: str, estimator: str, measurements: Sequence[Measurement]) -> None:
    """Enter one pair's measurements in the public dictionaries `raw` and `covariances` too."""
    polarized = measurements[0]
    rows = [polarized.row(kind) for kind in STORED_ORDER]
    results.covariances.setdefault(name, {})[estimator] = polarized.errors.covariance[rows][:, :, rows]
    results.covariances.setdefault(f"growth of {name}", {})[estimator] = polarized.errors.growth[:, rows][:, :, :, rows]
    if name == "null":
        return
    raw, bias = np.zeros((2, 1, len(SPECTRA), polarized.raw.shape[1]))
    for measurement in measurements:
        own = [SPECTRA.index(kind) for _, _, kind in measurement.spectra]
        raw[0, own] = measurement.raw
        bias[0, own] = measurement.errors.noise_bias
    results.raw.setdefault(name, {})[estimator] = raw
    results.raw.setdefault(f"noise of {name}", {})[estimator] = bias


def restore_results(windows: Mapping[str, Array], arrays: Mapping[str, Array], header: Mapping[str, Any]) -> Results:
    """From the arrays of windows.h5; and the arrays and header of spectra.h5, with those of an earlier errors.h5."""
    raw: dict[str, Powers] = {}
    covariances: dict[str, dict[str, Array]] = {}
    for path, values in arrays.items():
        group, *names = path.split("/")
        if group == "covariances":
            covariances.setdefault(names[0], {})[names[1]] = values
        elif names and group not in (_THEORY, _MEASURED):
            raw.setdefault(group, {})["/".join(names)] = values
    data = [(first, second) for first, second in header["data"]]
    theory = _restore_theory(arrays, header)
    results = Results(Windows.restored(windows), raw, data, header.get("noise", []), covariances, theory=theory)

    if "estimators" not in header:
        configured = header.get("configured") or [True]
        has_exact = "exact" in covariances and header.get("exact_noise")
        exact = tuple(index for index, own in enumerate(configured) if own and has_exact)
        return replace(results, exact=exact, lensing=arrays.get("lensing_bb"))

    for estimator in header["estimators"]:
        null = _measurements(arrays, "null", estimator)
        _as_sets(results, "null", estimator, null)
        results.measurements[0, estimator] = null
        for index in range(len(data)):
            results.measurements[index, estimator] = _measurements(arrays, index, estimator)
            _as_sets(results, f"data {index}", estimator, results.measurements[index, estimator])
    if header["errors"] == "matrices":
        results.covariances["exact"] = results.covariances["null"]
        results = replace(results, exact=tuple(range(max(1, len(data)))))
    return replace(results, lensing=theory.lensing_amplitude * theory.lensed.bb)
