"""Band powers in the CMBlikes layout that BICEP publishes in, and that Cobaya and CosmoMC read."""

import io
from pathlib import Path

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from ..io.atomic import write_text
from .estimators import SPECTRA
from .results import Results

ORDER = ("EE", "EB", "BB")
WINDOWS = ("EE>EE", "EB>EB", "BB>BB", "BB>EE")


def _write_rows(path: Path, values: Array, header: str, first: int | None = 1) -> None:
    text, formats = io.StringIO(), ["%.8e"] * values.shape[1]
    if first is not None:
        values, formats = np.column_stack([first + np.arange(len(values)), values]), ["%d", *formats]
    np.savetxt(text, values, formats, header=header)
    write_text(path, text.getvalue())


def _covariance(powers: Array) -> Array:
    """Of simulated band powers (k, n_spectrum, n_band), band by band.

    Few simulations measure small correlations badly, so only those within a band, and of a spectrum with itself in the
    next band, are kept; and if that is not positive definite, only the former.
    """
    count, n_spectrum, n_band = powers.shape
    full = np.cov(powers.transpose(2, 1, 0).reshape(-1, count))
    band, spectrum = np.divmod(np.arange(n_band * n_spectrum), n_spectrum)
    apart, scale = np.abs(band - band[:, None]), ratio(1, np.sqrt(np.diag(full)))
    for keep in ((apart == 0) | ((apart == 1) & (spectrum == spectrum[:, None])), apart == 0):
        if np.linalg.eigvalsh(full * keep * scale * scale[:, None])[0] > 1e-6:
            return full * keep
    raise InputError(f"simulations.count: {count} simulations are too few for a band-power covariance")


def write_cmblikes(results: Results, path: str | Path, estimator: str = "matrix") -> None:
    """Write `path` (NAME.dataset) and its tables beside it: E and B of the first data map, for the HL likelihood.

    The noise, with the mean leakage, is in cl_hat and cl_fiducial once. Not collective.
    """
    if not results.data:
        raise InputError("spectra.maps: empty, and the scansets hold no timestreams, so there is no data to export")
    path, rows = Path(path), [SPECTRA.index(name) for name in ORDER]
    name = "".join(c if c.isalnum() or c in "-_." else "_" for c in path.stem)
    if results.noise[0] == "included":
        raise InputError(
            f"spectra.maps: the noise of {results.data[0][0]!r} is not known, and the likelihood would take it for "
            'sky; set its noise to "configured", to its noise maps, or to "none"'
        )
    # The windows carry B into EE, so that leakage is left in the signal.
    from_b = results.leakage(estimator) - results.leakage(estimator, lensing=False)
    from_b = ratio(from_b, results.windows.suppression(estimator))[rows] * (np.array(ORDER) == "EE")[:, None]
    null = results.nulls(estimator)[:, rows] + from_b
    total = results.corrected("data 0", estimator, noisy=False, leaky=False)[0, rows]
    noise = total - results.band_powers(0, estimator)[rows] - from_b
    covariance = _covariance(null)
    tables = {"cl_hat": total, "cl_fiducial": null.mean(axis=0) + noise, "cl_noise": noise}
    lines = [f"# bkpure-cmblikes version 1: {estimator} estimator; D_l in uK^2", "like_approx = HL", "fields_use = E B"]
    windows, suppression = results.windows, results.windows.suppression(estimator)
    values = np.array(
        [ratio(windows.window(estimator, c), suppression[SPECTRA.index(c[3:]), :, None]) for c in WINDOWS]
    )
    lines += ["binned = T", f"nbins = {values.shape[1]}", "cl_lmin = 2", f"cl_lmax = {values.shape[2] - 1}"]
    for key, table in tables.items():
        _write_rows(path.with_name(f"{name}_{key}.dat"), table.T, "bin " + " ".join(ORDER))
        lines += [f"{key}_file = {name}_{key}.dat", f"{key}_order = {' '.join(ORDER)}"]
    for band in range(values.shape[1]):
        _write_rows(
            path.parent / "windows" / f"{name}_bin{band + 1}.txt", values[:, band, 2:].T, "l " + " ".join(WINDOWS), 2
        )
    _write_rows(path.with_name(f"{name}_covmat.dat"), covariance, "EE EB BB of bin 1, then of bin 2, and so on", None)
    lines += [
        "cl_hat_includes_noise = T", "cl_fiducial_includes_noise = T", f"bin_window_files = windows/{name}_bin%u.txt",
        "bin_window_in_order = " + " ".join(case[:2] for case in WINDOWS),
        "bin_window_out_order = " + " ".join(case[3:] for case in WINDOWS),
        f"covmat_cl = {' '.join(ORDER)}", f"covmat_fiducial = {name}_covmat.dat",
    ]  # fmt: skip
    write_text(path, "\n".join(lines) + "\n")
