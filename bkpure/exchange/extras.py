"""What exported band powers need beyond CMBlikes and SACC, which have no place for it: a JSON file beside them.

It holds the theory, with any delensing, and a lensing template's efficiency. A fit without those would be wrong.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..io.atomic import write_text
from ..io.text import read_text
from ..sky.spectra import Spectra, padded
from ..spectra.band_powers import BandPowers, Theory

VERSION = 1


def extras_path(exported: Path) -> Path:
    return exported.with_name(f"{exported.stem}_bkpure.json")


def write_extras(powers: BandPowers, path: Path, names: list[str]) -> None:
    """`names` are what the exported file calls the channels."""
    entries = {"format": "bkpure-band-power-extras", "version": VERSION}
    entries |= {"estimator": powers.estimator, "simulated": bool(powers.simulated)}
    entries["efficiency"] = {
        name: np.asarray(channel.efficiency, float).tolist()
        for name, channel in zip(names, powers.channels, strict=True)
        if channel.is_template
    }
    if theory := powers.theory:
        lmax = powers.windows.shape[2] - 1
        spectra = {"lensed_ee": theory.lensed.ee, "lensed_bb": theory.lensed.bb, "tensor_bb": theory.tensor.bb}
        numbers = {"lensing_amplitude": float(theory.lensing_amplitude), "simulated_r": float(theory.simulated_r)}
        entries["theory"] = numbers | {name: padded(cl, lmax).tolist() for name, cl in spectra.items()}
    write_text(path, json.dumps(entries) + "\n")


def with_extras(powers: BandPowers, path: Path) -> BandPowers:
    """Band powers as they were read, with what this file adds."""
    if not path.is_file():
        warn(
            "band-power-files",
            f"{path}: is missing, so the band powers are fitted with the shipped spectra and all of the lensing; copy "
            "it from where bkpure exported them",
        )
        return powers
    text = read_text(path)
    try:
        entries = json.loads(text)
        if entries["version"] > VERSION:
            raise ValueError(f"version {entries['version']} is newer than {VERSION}; upgrade bkpure to read it")
        efficiencies = {name: np.array(shares, float) for name, shares in entries["efficiency"].items()}
        channels = [replace(channel, efficiency=efficiencies.get(channel.name)) for channel in powers.channels]
        theory = None
        if table := entries.get("theory"):
            lensed = Spectra(ee=table["lensed_ee"], bb=table["lensed_bb"])
            tensor = Spectra(bb=table["tensor_bb"])
            theory = Theory(lensed, tensor, float(table["lensing_amplitude"]), float(table["simulated_r"]))
        facts = {name: entries[name] for name in ("estimator", "simulated")}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is not as bkpure writes it ({error})") from None
    return replace(powers, channels=channels, theory=theory, **facts)
