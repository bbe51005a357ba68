"""Band powers as SACC files, laid out as BBPower reads and writes them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..io.atomic import replacing
from ..plausibility import MICROKELVIN
from ..sky.bandpass import FREQUENCIES, Bandpass, check_frequency
from ..sky.spectra import to_dl
from ..sky.tables import MAX_MULTIPOLE
from ..spectra.band_powers import BandPowers, Channel, Spectrum, all_spectra, ordered_spectrum
from .extras import extras_path, with_extras, write_extras
from .sacc_tables import Point, SaccTables, Tracer, read_sacc_tables

VERSION = 1
COMPANIONS = {"noise": ("noise",), "fiducial": ("fiducial", "fid"), "covariance": ("cov", "covariance")}
"""The words in the names of the files that go with NAME.fits: after NAME, or in place of its "coadded"."""


def _as_sacc(powers: BandPowers, values: Array, with_covariance: bool) -> Any:
    import sacc

    file = sacc.Sacc()
    file.metadata.update(bkpure=VERSION, estimatr=powers.estimator, standin=powers.simulated, extras=True)
    ell = np.arange(powers.windows.shape[2])
    for channel in powers.channels:
        beam = np.ones(len(ell)) if channel.beam is None else channel.beam
        keys = {"quantity": "cmb_polarization", "spin": 2, "ell": np.arange(len(beam)), "beam": beam}
        if channel.bandpass:
            keys |= {"nu": channel.bandpass.ghz, "bandpass": channel.bandpass.response, "nu_unit": "GHz"}
        file.add_tracer("NuMap" if channel.bandpass else "Map", channel.name, map_unit="uK_CMB", **keys)

    centres = powers.centres
    to_cl = ratio(1, to_dl(centres))
    for (i, j, kind), own, windows in zip(powers.spectra, values, powers.windows, strict=True):
        names = [powers.channels[i].name, powers.channels[j].name]
        if names[0] > names[1]:
            # BBPower looks each pair of tracers up in the order of their names.
            names.reverse()
            kind = kind[::-1]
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
        NAME.fits. Beside it go NAME_noise.fits and NAME_fiducial.fits, which a Hamimeche-Lewis likelihood needs, and
        NAME_bkpure.json, with the theory for bkpure's own fit.
    """
    path = Path(path)
    for channel in (channel for channel in powers.channels if channel.bandpass is None):
        advice = "set sky.frequency_ghz or sky.bandpass, and export again"
        if channel.is_template:
            advice = "it is a lensing template, so leave it out of BBPower's `bands`"
        warn(
            "no-frequency",
            f"{path}: the tracer {channel.name} has no frequency, which BBPower needs of every one; {advice}",
            passing=True,
        )
    write_extras(powers, extras_path(path), [channel.name for channel in powers.channels])
    files = {} if powers.gaussian else {"_noise": powers.noise, "_fiducial": powers.fiducial}
    for suffix, values in (files | {"": powers.values}).items():
        with replacing(path.with_stem(path.stem + suffix)) as temporary:
            _as_sacc(powers, values, with_covariance=not suffix).save_fits(str(temporary), overwrite=True)


def _bandpass(source: str, tracer: Tracer) -> Bandpass | None:
    if tracer.nu is None or tracer.response is None:
        return None
    unit = next((unit for unit in FREQUENCIES if re.fullmatch(unit.spellings, tracer.nu_unit, re.IGNORECASE)), None)
    if unit is None:
        raise InputError(f"{source}: nu_unit: {tracer.nu_unit!r} is not a unit of frequency")
    ghz, rows = np.unique(unit.size * tracer.nu, return_index=True)
    response = tracer.response[rows][ghz > 0]
    ghz = ghz[ghz > 0]
    if not np.isfinite([ghz, response]).all() or not response.sum() > 0:
        raise InputError(f"{source}: its bandpass must be finite, and positive at some frequency")
    bandpass = Bandpass(ghz, response) if len(ghz) > 1 else Bandpass.at(ghz[0])
    check_frequency(source, bandpass.centre, "set the tracer's nu_unit")
    return bandpass


def _microkelvin(source: str, tracer: Tracer) -> float:
    """The tracer's unit, in uK of the CMB's temperature. BBPower takes one that is not given for that."""
    unit = re.sub(r"[_ ]?cmb$", "", tracer.map_unit.strip().lower())
    unit = re.sub("^(mu|micro|\N{MICRO SIGN}|\N{GREEK SMALL LETTER MU})", "u", unit)
    sizes = {name.lower(): size for name, size in MICROKELVIN.items()} | {"none": 1.0, "": 1.0}
    if unit not in sizes:
        raise InputError(f"{source}: map_unit: {tracer.map_unit!r} must be uK_CMB, mK_CMB or K_CMB")
    return sizes[unit]


class _File:
    """One SACC file's band powers, by the spectra of these channels: by default, of all that have an auto-spectrum."""

    def __init__(self, path: Path, names: list[str] | None = None) -> None:
        self.path = path
        self.tables: SaccTables = read_sacc_tables(path)
        in_order = sorted(self.tables.points, key=lambda key: (key[0] != key[1], self.tables.points[key][0].place))
        self.names = names or list(dict.fromkeys(name for key in in_order for name in key[:2]))
        self._points: dict[Spectrum, list[Point]] = {}
        for first, second, kind in in_order:
            if first in self.names and second in self.names:
                spectrum = ordered_spectrum(self.names.index(first), self.names.index(second), kind)
                points = sorted(self.tables.points[first, second, kind], key=lambda point: point.ell)
                self._points.setdefault(spectrum, points)
        self.spectra = [spectrum for spectrum in all_spectra(len(self.names)) if spectrum in self._points]

    def tracer(self, number: int) -> tuple[str, Tracer]:
        """Words that name a channel in messages, and its tracer."""
        name = self.names[number]
        return f"{self.path}: tracer {name}", self.tables.tracers.get(name, Tracer())

    def points(self, like: "_File") -> list[list[Point]]:
        """By spectrum and band, for those that another file has. This one must have the same."""
        n_band = len(like._points[like.spectra[0]])
        for i, j, kind in like.spectra:
            own = [point.ell for point in self._points.get((i, j, kind), [])]
            theirs = [point.ell for point in like._points[i, j, kind]]
            if len(own) != n_band or not np.allclose(own, theirs, rtol=0.02):
                name = f"the {kind} of {self.names[i]} x {self.names[j]}"
                raise InputError(
                    f"{self.path}: {name} must have the same {n_band} bands as the rest of {like.path.name}"
                )
        return [self._points[spectrum] for spectrum in like.spectra]

    def _units(self, like: "_File") -> Array:
        sizes = [_microkelvin(*self.tracer(number)) for number in range(len(self.names))]
        return np.array([[sizes[i] * sizes[j]] for i, j, _ in like.spectra])

    def values(self, like: "_File") -> Array:
        """In uK^2, (n_spectrum, n_band)."""
        return self._units(like) * [[point.value for point in row] for row in self.points(like)]

    def covariance(self, like: "_File") -> Array:
        """In uK^4, (n_spectrum, n_band) twice."""
        if self.tables.covariance is None:
            raise InputError(f"{self.path}: holds no covariance; if another file does, give that as sacc.covariance")
        places = np.array([[point.place for point in row] for row in self.points(like)])
        units = self._units(like)
        return self.tables.covariance[places[:, :, None, None], places] * np.multiply.outer(units, units)

    def windows(self) -> Array:
        """The weights (n_spectrum, n_band, lmax + 1) of the sky's C_l in the file's values."""
        points = self.points(self)
        used = {point.window for row in points for point in row}
        if not used <= self.tables.windows.keys():
            raise InputError(f"{self.path}: its band powers need windows of the class BandpowerWindow")
        multipoles = np.concatenate([self.tables.windows[str(name)][0] for name in used])
        if not ((multipoles == np.round(multipoles)) & (multipoles >= 0) & (multipoles <= MAX_MULTIPOLE)).all():
            raise InputError(f"{self.path}: its windows must be given at whole multipoles")
        windows = np.zeros((len(points), len(points[0]), int(multipoles.max()) + 1))
        for row, band in np.ndindex(windows.shape[:2]):
            point = points[row][band]
            ell, weights = self.tables.windows[str(point.window)]
            windows[row, band, ell.astype(int)] = weights[:, point.column]
        return windows


def _companion(path: Path, role: str, given: str | Path | None) -> Path | None:
    if given is not None:
        return Path(given)
    stems = [
        stem for word in COMPANIONS[role] for stem in (f"{path.stem}_{word}", re.sub("coadd(ed)?", word, path.stem))
    ]
    return next((path.with_stem(stem) for stem in stems if stem != path.stem and path.with_stem(stem).is_file()), None)


def read_sacc(
    path: str | Path,
    noise: str | Path | None = None,
    fiducial: str | Path | None = None,
    covariance: str | Path | None = None,
) -> BandPowers:
    """Read the E and B band powers of a SACC file, such as BBPower's. Not collective.

    Parameters
    ----------
    path
        NAME.fits, with a tracer for each channel. Its values have the noise and the beams taken out. They may be C_l
        or D_l, since their windows, which act on C_l, say which.
    noise, fiducial
        Files with the same spectra of the noise, and of the sky that the covariance is for. By default
        NAME_noise.fits and NAME_fiducial.fits, or those with these words in place of "coadded". Without them the
        likelihood is Gaussian.
    covariance
        A file with the same spectra and their covariance, if `path` has none.
    """
    path = Path(path)
    file = _File(path)
    channels = [Channel(name, _bandpass(*file.tracer(number))) for number, name in enumerate(file.names)]

    # A value is the sum of weights times C_l. Over the sum of the weights of D_l, it is a mean of D_l.
    weights = file.windows()
    weights = ratio(weights, to_dl(np.arange(weights.shape[2])))
    weights[:, :, :2] = 0
    sums = weights.sum(axis=2)
    if not (sums[[kind == "BB" for _, _, kind in file.spectra]] > 0).all():
        raise InputError(f"{path}: a band of BB has a window whose sum is not positive")
    scale = 1 / np.where(sums > 0, sums, 1)

    if covariance is None and file.tables.covariance is not None:
        with_covariance = file
    else:
        other = _companion(path, "covariance", covariance)
        with_covariance = _File(other, file.names) if other else file
    matrix = with_covariance.covariance(file) * np.multiply.outer(scale, scale)

    values = scale * file.values(file)
    others = [_companion(path, "noise", noise), _companion(path, "fiducial", fiducial)]
    noise_values = fiducial_values = np.zeros(values.shape)
    if others[0] and others[1]:
        noise_values = scale * _File(others[0], file.names).values(file)
        fiducial_values = scale * _File(others[1], file.names).values(file)
    else:
        warn(
            "band-power-files",
            f"{path}: the files of its noise and of its fiducial sky were not both found, so its likelihood is "
            "Gaussian, which suits only bands of many modes; give them as sacc.noise and sacc.fiducial",
        )
    windows = weights * scale[:, :, None]
    powers = BandPowers(
        channels, file.spectra, values, noise_values, fiducial_values, matrix, windows, source=path.name,
        gaussian=not all(others),
    )  # fmt: skip
    if file.tables.metadata.get("extras"):
        return with_extras(powers, extras_path(path))
    return powers
