"""`bkpure info`: what a file holds, and what it was made from."""

import json
import os
from pathlib import Path

import h5py

from ..io.hdf5 import open_hdf5, reading, text_attribute
from ..io.product import Product, open_product
from ..parallel.comm import Comm, on_root

_CARDS = ("NSIDE", "ORDERING", "COORDSYS", "CTYPE1", "POLCCONV", "BUNIT", "TUNIT1", "APODIZED", "BKPUREV", "CREATOR")

# Each format's readers are imported only when they are needed, since that takes far longer than describing a product.


def _map_lines(path: Path) -> list[str]:
    from ..io.fits import open_fits

    with open_fits(path) as hdus:
        hdu = hdus[-1]
        cards = [f"{card}: {hdu.header[card]}" for card in _CARDS if card in hdu.header]
        return ["format: FITS map", f"shape: {hdu.data.shape}", *cards]


def _scanset_lines(path: Path, attributes: dict[str, str]) -> list[str]:
    from ..scans.file_layout import NUMERIC
    from ..scans.file_reader import read_scanset

    scanset = read_scanset(path, check=False)
    datasets = {name: getattr(scanset, name) for name in NUMERIC} | dict(scanset.parameters)
    rows = "detectors" if scanset.demodulated else "pairs"
    lines = [f"{name}: {value}" for name, value in attributes.items()]
    lines += [f"{rows}: {len(scanset.pairs)}", "datasets:"]
    lines += [f"  {name} {values.shape}" for name, values in datasets.items() if values is not None]
    return lines


def _other_file(path: Path) -> list[str] | None:
    """The description of a FITS map, a scanset or CMB.jl's matrix; None for a product."""
    if not (path.is_file() and os.access(path, os.R_OK) and h5py.is_hdf5(path)):
        from ..io.fits import is_fits

        if is_fits(path) or ".fit" in path.name.lower():
            return _map_lines(path)
    with reading(path), open_hdf5(path) as file:
        attributes = {name: text_attribute(value) for name, value in file.attrs.items()}
        has_matrix = "R" in file
    if has_matrix and "format" not in attributes:
        from ..exchange.cmbjl import describe_cmbjl

        return describe_cmbjl(path)
    if attributes.get("format") in (None, "bkpure-scanset"):
        return _scanset_lines(path, attributes)
    return None


def _product_lines(product: Product) -> list[str]:
    header = {name: value for name, value in product.header.items() if name not in ("arrays", "families")}
    made_from = {name: header.pop(name) for name in ("settings", "config") if name in header}
    lines = [f"format: bkpure-{product.kind}", f"version: {product.version}", "checksums: all good"]
    lines += [f"{name}: {json.dumps(value)}" for name, value in header.items()]
    lines.append("blocks:")
    for family, shapes in product.shapes.items():
        lines.append(f"  {family}: {len(shapes)} blocks, {shapes.prod(axis=1).sum():,} entries")
    lines += ["arrays:", *(f"  {name} {array.shape}" for name, array in product.arrays.items())]
    for name, title in (("settings", "made from (files and stages by digest)"), ("config", "configuration")):
        if name in made_from:
            lines += [f"{title}:", *(f"  {key}: {json.dumps(value)}" for key, value in made_from[name].items())]
    return lines


def describe_file(path: Path, comm: Comm) -> str:
    """Collective: describe a product, whose checksums are verified, or a scanset or a FITS map."""
    if (lines := on_root(comm, lambda: _other_file(path))) is None:
        product = open_product(path, None, comm)
        product.verify(comm)
        lines = _product_lines(product)
    return "\n".join([str(path), *lines])
