"""`bkpure info`: what a file holds, and what it was made from."""

import json
from pathlib import Path

from ..exchange.cmbjl import describe_cmbjl
from ..io.fits import is_fits, open_fits
from ..io.hdf5 import open_hdf5, reading, text_attribute
from ..io.product import Product, open_product
from ..parallel.comm import Comm, on_root
from ..scans.files import FORMAT, NUMERIC, read_scanset

_CARDS = ("NSIDE", "ORDERING", "COORDSYS", "CTYPE1", "POLCCONV", "BUNIT", "TUNIT1", "APODIZED", "BKPUREV", "CREATOR")


def _other_file(path: Path) -> list[str] | None:
    """The description of a FITS map or a scanset; None for anything else."""
    if is_fits(path) or ".fit" in path.name.lower():
        with open_fits(path) as hdus:
            hdu = hdus[-1]
            cards = [f"{card}: {hdu.header[card]}" for card in _CARDS if card in hdu.header]
            return ["format: FITS map", f"shape: {hdu.data.shape}", *cards]
    with reading(path), open_hdf5(path) as file:
        if "R" in file and "format" not in file.attrs:
            return describe_cmbjl(path)
        if text_attribute(file.attrs.get("format", FORMAT)) != FORMAT:
            return None
        attributes = [f"{name}: {text_attribute(value)}" for name, value in file.attrs.items()]
    scanset = read_scanset(path, check=False)
    shapes = [f"  {name} {value.shape}" for name in NUMERIC if (value := getattr(scanset, name)) is not None]
    shapes += [f"  {name} {values.shape}" for name, values in scanset.parameters.items()]
    return [
        *attributes,
        f"{'detectors' if scanset.demodulated else 'pairs'}: {len(scanset.pairs)}",
        "datasets:",
        *shapes,
    ]


def _product_lines(product: Product) -> list[str]:
    header = {name: value for name, value in product.header.items() if name not in ("arrays", "families")}
    made_from = {name: header.pop(name) for name in ("settings", "config") if name in header}
    lines = [f"format: bkpure-{product.kind}", f"version: {product.version}", "checksums: all good"]
    lines += [f"{name}: {json.dumps(value)}" for name, value in header.items()]
    lines += [
        "blocks:",
        *(f"  {n}: {len(s)} blocks, {s.prod(axis=1).sum():,} entries" for n, s in product.shapes.items()),
    ]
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
