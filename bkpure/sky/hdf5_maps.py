"""Maps that TOAST and pixell save in HDF5, presented as the FITS files that they would save otherwise."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.io import fits

from ..errors import InputError
from ..io.fits import is_fits, open_fits
from ..io.hdf5 import member, open_hdf5, reading, storage_files, text_attribute

_COLUMNS = {1: ["SIGNAL"], 2: ["Q", "U"], 3: ["T", "Q", "U"]}
_UNIT_KEYS = ("UNITS", "UNIT")


def _add_cards(hdu: Any, items: Mapping[str, Any]) -> None:
    """Those items that are a single number or text become cards, and a unit becomes BUNIT."""
    for key, item in items.items():
        if np.size(item) != 1 or key.upper().startswith(("NAXIS", "BITPIX", "SIMPLE")):
            continue
        value = np.asarray(item).item()
        if not isinstance(value, int | float) or not np.isfinite(value):
            value = text_attribute(value).replace("\N{MICRO SIGN}", "u").encode("unicode_escape").decode()
        card = "BUNIT" if key.upper() in _UNIT_KEYS else key.upper()
        hdu.header[card if len(card) <= 8 else f"HIERARCH {card}"] = value


def _values(path: Path, file: h5py.File, name: str) -> Any:
    dataset = member(file, name)
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiub" or not dataset.ndim:
        raise InputError(f"{path}: {name}: is no array of numbers")
    # This refuses a dataset whose values HDF5 would replace by zeros.
    storage_files(dataset, f"{path}: {name}")
    return dataset[()].astype(np.result_type(dataset.dtype, np.float32), copy=False)


def _healpix_table(path: Path, file: h5py.File) -> Any:
    """TOAST's dataset `map` (n_column, n_pixel), with its header in attributes."""
    values = np.atleast_2d(_values(path, file, "map"))
    if values.ndim > 2 or len(values) > values.shape[1]:
        raise InputError(f"{path}: map: its shape {values.shape} should be (3, n_pixel)")
    # More columns are those of a covariance.
    names = _COLUMNS.get(len(values), [f"COV_{index + 1}" for index in range(len(values))])
    table = fits.BinTableHDU(np.rec.fromarrays(values, dtype=[(name, values.dtype) for name in names]))
    _add_cards(table, {**file.attrs, **file["map"].attrs})
    return table


def _image(path: Path, file: h5py.File) -> Any:
    """The dataset `data`, with a dataset for each card of its WCS in the group `wcs`."""
    image = fits.ImageHDU(_values(path, file, "data"))
    for group in (file["wcs"], file):
        cards = {key: item[()] for key, item in group.items() if isinstance(item, h5py.Dataset) and item.size == 1}
        _add_cards(image, cards)
    return image


@contextmanager
def open_map(path: Path) -> Iterator[fits.HDUList]:
    """Open a map in FITS or in HDF5, whatever its name."""
    if is_fits(path) or not h5py.is_hdf5(path):
        with open_fits(path) as hdus:
            yield hdus
        return
    with reading(path), open_hdf5(path) as file:
        if "map" in file:
            hdu = _healpix_table(path, file)
        elif "data" in file and "wcs" in file:
            hdu = _image(path, file)
        else:
            raise InputError(f"{path}: is an HDF5 file with neither TOAST's dataset map, nor pixell's data and wcs")
    yield fits.HDUList([fits.PrimaryHDU(), hdu])
