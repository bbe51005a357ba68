"""Band powers in the CMBlikes layout that BICEP publishes in, and that Cobaya and CosmoMC read."""

import io
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.atomic import write_text
from ..spectra.band_powers import BandPowers


def _write_rows(path: Path, values: Array, header: str, first: int | None = 1) -> None:
    text, formats = io.StringIO(), ["%.8e"] * values.shape[1]
    if first is not None:
        values, formats = np.column_stack([first + np.arange(len(values)), values]), ["%d", *formats]
    np.savetxt(text, values, formats, header=header)
    write_text(path, text.getvalue())


def _map_names(powers: BandPowers) -> list[str]:
    """Of each channel's E and then its B. A spectrum is two of them joined by an x, so they may hold none."""
    if len(powers.channels) == 1 and not powers.channels[0].bandpass:
        return ["E", "B"]
    names = [f"{channel.name.replace('x', 'X')}_{letter}" for channel in powers.channels for letter in "EB"]
    if len(set(names)) < len(names):
        raise InputError("channels.name: two differ only in an x and an X, which CMBlikes cannot tell apart")
    return names


def write_cmblikes(powers: BandPowers, path: str | Path) -> None:
    """Write band powers for the Hamimeche-Lewis likelihood of Cobaya or CosmoMC. Not collective.

    With bandpasses, Cobaya's BICEP/Keck likelihood reads them, and fits its own foregrounds.

    Parameters
    ----------
    powers
        From `Pipeline.band_powers` or `Joint.band_powers`.
    path
        NAME.dataset. Its tables go beside it, and its windows into the folder `windows`.
    """
    path, maps, n_band = Path(path), _map_names(powers), powers.values.shape[1]
    name, joint = "".join(c if c.isalnum() or c in "-_." else "_" for c in path.stem), maps != ["E", "B"]
    pairs = [(maps[2 * i + "EB".index(kind[0])], maps[2 * j + "EB".index(kind[1])]) for i, j, kind in powers.spectra]
    order = " ".join(("x" if joint else "").join(pair) for pair in pairs)
    lines = [f"# bkpure-cmblikes version 1: {powers.estimator} estimator; D_l in uK^2", "like_approx = HL"]
    if joint:
        lines += [f"map_names = {' '.join(maps)}", "map_fields = " + " ".join(each[-1] for each in maps)]
    else:
        lines += ["fields_use = E B"]
    lines += ["binned = T", f"nbins = {n_band}", "cl_lmin = 2", f"cl_lmax = {powers.windows.shape[2] - 1}"]
    tables = {"cl_hat": powers.values + powers.noise, "cl_fiducial": powers.fiducial + powers.noise}
    for key, table in (tables | {"cl_noise": powers.noise}).items():
        _write_rows(path.with_name(f"{name}_{key}.dat"), table.T, f"bin {order}")
        lines += [f"{key}_file = {name}_{key}.dat", f"{key}_order = {order}"]
    for band in range(n_band):
        file = path.parent / "windows" / f"{name}_bin{band + 1}.txt"
        _write_rows(file, powers.windows[:, band, 2:].T, f"l {order}", first=2)
    covariance = powers.covariance.transpose(1, 0, 3, 2).reshape(powers.values.size, -1)
    _write_rows(path.with_name(f"{name}_covmat.dat"), covariance, f"{order} of bin 1, then of bin 2, and so on", None)
    for number, channel in enumerate(powers.channels):
        if channel.bandpass:
            file = path.with_name(f"{name}_bandpass_{channel.name}.txt")
            _write_rows(file, np.column_stack([channel.bandpass.ghz, channel.bandpass.response]), "GHz response", None)
            lines += [f"bandpass[{each}] = {file.name}" for each in maps[2 * number : 2 * number + 2]]
    lines += [
        "cl_hat_includes_noise = T", "cl_fiducial_includes_noise = T", f"bin_window_files = windows/{name}_bin%u.txt",
        f"bin_window_in_order = {order}", f"bin_window_out_order = {order}", f"covmat_cl = {order}",
        f"covmat_fiducial = {name}_covmat.dat",
    ]  # fmt: skip
    write_text(path, "\n".join(lines) + "\n")
