"""Band powers in the CMBlikes layout that BICEP publishes in, and that Cobaya and CosmoMC read."""

import io
import logging
import re
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..io.atomic import write_text
from ..io.text import read_text
from ..sky.bandpass import read_bandpass
from ..sky.foregrounds import PIVOT_GHZ
from ..sky.tables import MAX_MULTIPOLE
from ..spectra.band_powers import BandPowers, Channel, Spectrum, all_spectra, ordered_spectrum
from .dataset import Dataset, read_numbers
from .extras import extras_path, with_extras, write_extras

log = logging.getLogger("bkpure")


def _write_rows(path: Path, values: Array, header: str, first: int | None = 1) -> None:
    """A table, whose rows are numbered from `first` unless that is None."""
    formats = ["%.8e"] * values.shape[1]
    if first is not None:
        values = np.column_stack([first + np.arange(len(values)), values])
        formats = ["%d", *formats]
    text = io.StringIO()
    np.savetxt(text, values, formats, header=header)
    write_text(path, text.getvalue())


def _channel_names(powers: BandPowers) -> list[str]:
    """A spectrum is two maps' names joined by an x, so they may hold none."""
    names = [channel.name.replace("x", "X") for channel in powers.channels]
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
    path = Path(path)
    stem = re.sub(r"[^\w.-]", "_", path.stem)
    names = _channel_names(powers)
    n_band = powers.values.shape[1]
    lines = [f"# bkpure-cmblikes version 1: {powers.estimator} estimator; D_l in uK^2"]
    lines += [f"like_approx = {'gaussian' if powers.gaussian else 'HL'}"]
    if len(names) == 1 and not powers.channels[0].bandpass:
        order = " ".join(kind for _, _, kind in powers.spectra)
        lines += ["fields_use = E B"]
    else:
        order = " ".join(f"{names[i]}_{kind[0]}x{names[j]}_{kind[1]}" for i, j, kind in powers.spectra)
        lines += ["map_names = " + " ".join(f"{name}_E {name}_B" for name in names)]
        lines += ["map_fields = " + " ".join(["E B"] * len(names))]
    lines += ["binned = T", f"nbins = {n_band}", "cl_lmin = 2", f"cl_lmax = {powers.windows.shape[2] - 1}"]

    tables = {"cl_hat": powers.values + powers.noise, "cl_fiducial": powers.fiducial + powers.noise}
    for key, table in (tables | {"cl_noise": powers.noise}).items():
        _write_rows(path.with_name(f"{stem}_{key}.dat"), table.T, f"bin {order}")
        lines += [f"{key}_file = {stem}_{key}.dat", f"{key}_order = {order}"]
    lines += [f"{key}_includes_noise = T" for key in tables]

    for band in range(n_band):
        file = path.parent / "windows" / f"{stem}_bin{band + 1}.txt"
        _write_rows(file, powers.windows[:, band, 2:].T, f"l {order}", first=2)
    lines += [f"bin_window_files = windows/{stem}_bin%u.txt"]
    lines += [f"bin_window_in_order = {order}", f"bin_window_out_order = {order}"]

    covariance = powers.covariance.transpose(1, 0, 3, 2).reshape(powers.values.size, -1)
    _write_rows(path.with_name(f"{stem}_covmat.dat"), covariance, f"{order} of bin 1, then of bin 2, and so on", None)
    lines += [f"covmat_cl = {order}", f"covmat_fiducial = {stem}_covmat.dat"]

    for name, channel in zip(names, powers.channels, strict=True):
        if channel.bandpass:
            file = path.with_name(f"{stem}_bandpass_{channel.name}.txt")
            _write_rows(file, np.column_stack([channel.bandpass.ghz, channel.bandpass.response]), "GHz response", None)
            lines += [f"bandpass[{name}_{letter}] = {file.name}" for letter in "EB"]
    extras = extras_path(path.with_stem(stem))
    write_extras(powers, extras, names)
    write_text(path, "\n".join([*lines, f"bkpure_extras = {extras.name}"]) + "\n")


class _Maps:
    """The maps of a dataset. Its E and B maps that are in use pair up into channels, by their names."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._named = "map_names" in dataset
        self._all = dataset.words("map_names", "T E B P")
        fields = [field.upper() for field in dataset.words("map_fields", None if self._named else "T E B P")]
        if len(fields) != len(self._all):
            raise dataset.refusal("map_fields", f"has {len(fields)} entries, for {len(self._all)} map_names")
        wanted_fields = dataset.text("fields_use", "E B").upper()
        wanted = dataset.words("maps_use", "")
        for name in wanted:
            if name not in self._all:
                raise dataset.refusal("maps_use", f"{name} is not among the maps")

        self._used: dict[str, tuple[int, str]] = {}
        channels: dict[str, list[str]] = {}
        for name, field in zip(self._all, fields, strict=True):
            if field in ("E", "B") and (name in wanted if wanted else field in wanted_fields):
                channel = re.sub(f"[_.-]?{field}$|^{field}[_.-]?(?!.*{field}$)", "", name) or dataset.path.stem
                channels.setdefault(channel, []).append(name)
                self._used[name] = list(channels).index(channel), field
        if len(set(self._used.values())) < len(self._used):
            raise dataset.refusal("map_names", "must each be a channel's name with _E or _B, and differ")
        self.channels = [self._channel(name, maps) for name, maps in channels.items()]

    def _channel(self, name: str, maps: list[str]) -> Channel:
        # Only BB is fitted, so the B map's bandpass is the one that counts.
        keys = [f"bandpass[{each}]" for each in sorted(maps, key=lambda each: self._used[each][1])]
        key = next((key for key in keys if key in self._dataset), None)
        return Channel(name, read_bandpass(self._dataset.file(key)) if key else None)

    def _two_maps(self, word: str) -> tuple[str, str] | None:
        if self._named:
            splits = [(word[: x.start()], word[x.end() :]) for x in re.finditer("x", word)]
        else:
            splits = [(word[:1], word[1:].removeprefix("x"))]
        return next((split for split in splits if set(split) <= set(self._all)), None)

    def spectrum(self, word: str) -> Spectrum | None:
        """The spectrum that a column's name stands for, if it is one between maps that are in use."""
        maps = self._two_maps(word)
        if maps is None or not set(maps) <= self._used.keys():
            return None
        (i, first), (j, second) = (self._used[name] for name in maps)
        return ordered_spectrum(i, j, first + second)

    def order(self, key: str) -> list[Spectrum | None]:
        """The spectra that a key lists."""
        words = self._dataset.words(key)
        for word in words:
            if self._two_maps(word) is None:
                raise self._dataset.refusal(key, f"{word} is not the spectrum of two of the maps")
        return [self.spectrum(word) for word in words]


def _band_table(dataset: Dataset, maps: _Maps, stem: str, bands: range) -> dict[Spectrum, Array]:
    """The columns of a table whose rows are bands, for those `bands`, which are counted from 1."""
    path = dataset.file(f"{stem}_file")
    table = read_numbers(path)
    if f"{stem}_order" in dataset:
        order = [None, *maps.order(f"{stem}_order")]
    else:
        # The last comment above the rows then names the columns, with or without that of the band.
        comments = re.findall(r"^\s*#(.*\S.*)$", read_text(path, legacy=True), re.MULTILINE)
        order = [maps.spectrum(word) for word in "".join(comments[-1:]).split()]
        if not any(order):
            raise dataset.refusal(f"{stem}_order", f"missing, and no comment in {path} names its columns")
        if len(order) == table.shape[1] - 1:
            order = [None, *order]
    if len(order) != table.shape[1]:
        raise InputError(f"{path}: has {table.shape[1]} columns, where the band and its spectra make {len(order)}")
    numbers = table[:, 0].tolist()
    for band in bands:
        if numbers.count(band) != 1:
            raise InputError(f"{path}: needs one row for band {band}, whose number is in the first column")
    rows = table[[numbers.index(band) for band in bands]]
    return {spectrum: column for spectrum, column in zip(order, rows.T, strict=True) if spectrum}


def _windows(dataset: Dataset, maps: _Maps, spectra: list[Spectrum], bands: range) -> Array:
    sources = maps.order("bin_window_in_order")
    targets = maps.order("bin_window_out_order") if "bin_window_out_order" in dataset else sources
    if len(sources) != len(targets):
        raise dataset.refusal("bin_window_out_order", "must be as long as bin_window_in_order")
    lmin = dataset.number("cl_lmin", 2)
    lmax = int(dataset.number("cl_lmax"))
    if not 2 <= lmax <= MAX_MULTIPOLE:
        raise dataset.refusal("cl_lmax", f"must be from 2 to {MAX_MULTIPOLE}")
    windows = np.zeros((len(spectra), len(bands), lmax + 1))
    for index, band in enumerate(bands):
        path = dataset.file("bin_window_files", band)
        table = read_numbers(path)
        if table.shape[1] != 1 + len(sources):
            raise InputError(f"{path}: has {table.shape[1]} columns, where l and its spectra make {1 + len(sources)}")
        table = table[(table[:, 0] >= max(lmin, 0)) & (table[:, 0] <= lmax)]
        for source, target, column in zip(sources, targets, table[:, 1:].T, strict=True):
            if target not in spectra:
                continue
            if source == target:
                windows[spectra.index(target), index, table[:, 0].astype(int)] += column
            elif column.any():
                raise dataset.refusal(
                    "bin_window_in_order", "has windows from one spectrum into another, which bkpure does not model"
                )

    for row, (i, j, kind) in enumerate(spectra):
        if windows[row].any(axis=1).all():
            continue
        if kind in ("EE", "BB"):
            names = f"{maps.channels[i].name} x {maps.channels[j].name}"
            raise dataset.refusal("bin_window_files", f"a band of the {kind} of {names} has no window")
        # The sky's EB is taken as zero, so some files give it no window. One between those of EE and BB is close.
        own = [spectra.index(spectrum) for spectrum in ((i, j, "EE"), (i, j, "BB")) if spectrum in spectra]
        windows[row] = windows[own].sum(axis=0) / max(len(own), 1)
    return windows


def _covariance(dataset: Dataset, order: list[Spectrum | None], spectra: list[Spectrum], bands: range) -> Array:
    """The file has all the spectra of the first band, then all those of the second, and so on."""
    path = dataset.file("covmat_fiducial")
    matrix = read_numbers(path)
    size = len(order) * int(dataset.number("nbins"))
    if matrix.shape != (size, size):
        raise InputError(f"{path}: has the shape {matrix.shape}, where nbins and covmat_cl make it {size} square")
    places = np.add.outer([order.index(spectrum) for spectrum in spectra], len(order) * (np.array(bands) - 1))
    return dataset.number("covmat_scale", 1) * matrix[places[:, :, None, None], places]


def _check_model(dataset: Dataset) -> None:
    """Refuse what would change the band powers' meaning, and mention what bkpure's model does in its own way."""
    if dataset.text("like_approx", "gaussian").lower() not in ("hl", "gaussian"):
        raise dataset.refusal("like_approx", "must be HL or gaussian")
    if not dataset.flag("binned", True):
        raise dataset.refusal("binned", "must be T, since bkpure fits band powers")
    for key in ("linear_correction_fiducial_file", "bin_window_fix_cl_file"):
        if key in dataset:
            raise dataset.refusal(key, "bkpure does not make this correction")
    for key in ("calibration_param", "calibration_paramname", "aberration_coeff"):
        if key in dataset:
            warn("band-power-files", f"{dataset.path}: {key} is not used, since bkpure's model has no such term")
    for component, ghz in PIVOT_GHZ.items():
        if dataset.number(f"fpivot_{component}", ghz) != ghz:
            log.info("%s: fpivot_%s is not used; bkpure gives that amplitude at %g GHz", dataset.path, component, ghz)
    if dataset.text("lform_dust_decorr", "flat") != "flat":
        log.info("%s: lform_dust_decorr is not used; bkpure's decorrelation is the same at every l", dataset.path)


def read_cmblikes(path: str | Path) -> BandPowers:
    """Read the E and B band powers of a CMBlikes dataset, such as BICEP/Keck publish. Not collective.

    Parameters
    ----------
    path
        NAME.dataset. Its maps NAME_E and NAME_B become the channel NAME. Its keys maps_use, fields_use, use_min and
        use_max are followed.
    """
    dataset = Dataset(Path(path))
    _check_model(dataset)
    maps = _Maps(dataset)
    n_band = int(dataset.number("nbins"))
    bands = range(int(dataset.number("use_min", 1)), int(dataset.number("use_max", n_band)) + 1)
    if not 1 <= bands.start < bands.stop <= n_band + 1:
        raise dataset.refusal("use_min and use_max", f"must be from 1 to nbins, which is {n_band}")

    measured = _band_table(dataset, maps, "cl_hat", bands)
    order = maps.order("covmat_cl")
    spectra = [spectrum for spectrum in all_spectra(len(maps.channels)) if spectrum in order and spectrum in measured]
    if not spectra:
        raise dataset.refusal("cl_hat_file and covmat_cl", "share no spectrum of E or B maps")

    def stacked(columns: dict[Spectrum, Array]) -> Array:
        """A spectrum that a table leaves out is zero there, as the noise between two channels often is."""
        return np.array([columns.get(spectrum, np.zeros(len(bands))) for spectrum in spectra])

    gaussian = dataset.text("like_approx", "gaussian").lower() == "gaussian"
    values = stacked(measured)
    values_include_noise = dataset.flag("cl_hat_includes_noise", False)
    noise = fiducial = np.zeros(values.shape)
    if values_include_noise or not gaussian:
        noise = stacked(_band_table(dataset, maps, "cl_noise", bands))
    if values_include_noise:
        values = values - noise
    if not gaussian:
        fiducial = stacked(_band_table(dataset, maps, "cl_fiducial", bands))
        if dataset.flag("cl_fiducial_includes_noise", False):
            fiducial = fiducial - noise

    covariance = _covariance(dataset, order, spectra, bands)
    windows = _windows(dataset, maps, spectra, bands)
    powers = BandPowers(
        maps.channels,
        spectra,
        values,
        noise,
        fiducial,
        covariance,
        windows,
        source=dataset.path.name,
        gaussian=gaussian,
    )
    if "bkpure_extras" in dataset:
        return with_extras(powers, dataset.path.parent / dataset.text("bkpure_extras"))
    return powers
