"""Band powers as SACC files, laid out as BBPower reads them."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, ratio
from ..io.atomic import replacing
from ..sky.spectra import to_dl
from ..spectra.band_powers import BandPowers

VERSION = 1


def _as_sacc(powers: BandPowers, values: Array, with_covariance: bool) -> Any:
    import sacc

    file, ell, centres = sacc.Sacc(), np.arange(powers.windows.shape[2]), powers.centres
    file.metadata.update(bkpure=VERSION, estimatr=powers.estimator, standin=powers.simulated)
    for channel in powers.channels:
        beam = np.ones(len(ell)) if channel.beam is None else channel.beam
        keys = {"quantity": "cmb_polarization", "spin": 2, "ell": np.arange(len(beam)), "beam": beam}
        if channel.bandpass:
            keys |= {"nu": channel.bandpass.ghz, "bandpass": channel.bandpass.response, "nu_unit": "GHz"}
        file.add_tracer("NuMap" if channel.bandpass else "Map", channel.name, map_unit="uK_CMB", **keys)
    to_cl = ratio(1, to_dl(centres))
    for (i, j, kind), own, windows in zip(powers.spectra, values, powers.windows, strict=True):
        names = powers.channels[i].name, powers.channels[j].name
        if names[0] > names[1]:
            # BBPower looks each pair of tracers up in the order of their names.
            names, kind = (names[1], names[0]), kind[::-1]
        window = sacc.BandpowerWindow(ell, (windows * to_dl(ell) * to_cl[:, None]).T)
        file.add_ell_cl(f"cl_{kind.lower()}", *names, centres, own * to_cl, window=window)
    if with_covariance:
        file.add_covariance((powers.covariance * to_cl[:, None, None] * to_cl).reshape(values.size, values.size))
    return file


def write_sacc(powers: BandPowers, path: str | Path) -> None:
    """Write band powers as C_l in uK^2, with windows, covariance and a tracer for each channel. Not collective.

    Parameters
    ----------
    powers
        From `Pipeline.band_powers` or `Joint.band_powers`.
    path
        NAME.fits. Beside it go NAME_noise.fits and NAME_fiducial.fits, which a Hamimeche-Lewis likelihood needs.
    """
    path = Path(path)
    for suffix, values in (("_noise", powers.noise), ("_fiducial", powers.fiducial), ("", powers.values)):
        with replacing(path.with_name(f"{path.stem}{suffix}{path.suffix}")) as temporary:
            _as_sacc(powers, values, with_covariance=not suffix).save_fits(str(temporary), overwrite=True)
