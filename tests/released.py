"""What a version of bkpure offers, and what it reads from stored runs, in forms that later versions are held to.

To record a release, put its runs in a new folder of tests/data, and run this file on that folder with the release's own
code. It therefore uses only the public API, the parser and the tables of the configuration.
"""

import argparse
import dataclasses
import inspect
import json
import re
import sys
import tempfile
import typing
from pathlib import Path

import numpy as np
from mpi4py import MPI

import bkpure
from bkpure.cli import parser
from bkpure.io.product import Product
from bkpure.pipeline.config import Config, JointConfig
from bkpure.pipeline.plugins import import_plugins
from bkpure.pipeline.schema import all_keys
from support import call

INTERNAL_ARGUMENTS = {"self", "control", "checkpoint", "layout", "lattice", "done", "_memo"}
NOT_MADE_BY_USERS = {"Survey", "ObservationMatrix", "Covariance", "Purifier"}
"""Classes that come from functions, and whose constructors are internal."""


def pattern(*shape):
    return np.cos(np.arange(np.prod(shape), dtype=float) ** 2).reshape(shape)


def matrix_numbers(path, comm):
    matrix = bkpure.ObservationMatrix.load(path, comm)
    found = {"pixels": matrix.coverage.pixels, "weights": matrix.coverage.weights, "sky": matrix.tiling.sky.pixels}
    if Product(path).header["map"]["grid"] != "basis":
        found["observed"] = matrix.observe(pattern(3, 12 * matrix.tiling.sky.nside**2), check=False)
    copy = matrix.petsc()
    sky, observed = copy.createVecs()
    sky.array[:] = pattern(sky.size)
    copy.mult(sky, observed)
    found["product"] = observed.array.copy()
    copy.destroy()
    return found


def covariance_numbers(path, comm):
    found = {}
    for name in Product(path).shapes:
        covariance = bkpure.Covariance.load(path, comm, name)
        found[f"{name} diagonal"] = covariance.diagonal()
        found[f"{name} product"] = covariance.multiply(pattern(len(covariance.diagonal()), 1))
    return found


def purifier_numbers(path, comm):
    """Through the API, and through the command."""
    purifier = bkpure.Purifier.load(path, comm)
    coverage = purifier.coverage
    maps = coverage.expand(pattern(len(coverage.pixels), 3, 1))[0]
    found = {mode: purifier.purify(maps, mode) for mode in "EB"}
    with tempfile.TemporaryDirectory() as folder:
        bkpure.write_map(f"{folder}/in.fits", coverage.grid, maps, True)
        call("purify", path, f"{folder}/in.fits", "-o", f"{folder}/out.fits", "--no-check")
        found["command"] = bkpure.read_map(f"{folder}/out.fits", coverage.grid)[0]
    return found


def result_numbers(path, _):
    results, tensor = bkpure.load_results(path.parent), bkpure.fiducial_spectra("tensor")
    found = {}
    for estimator in results.estimators:
        measured = results.measured(estimator)
        own = {
            "band powers": results.band_powers(0, estimator),
            "errors": results.errors(estimator),
            "covariance": results.covariance(estimator),
            "positions": results.positions(estimator),
            "tensors": results.corrected("tensor", estimator),
            "window": results.windows.window(estimator),
            "suppression": results.windows.suppression(estimator),
            "limit": results.limits()[estimator],
            "sigma(r)": results.sigma_r(tensor)[estimator],
        }
        own |= {f"raw {name}": sets[estimator] for name, sets in results.raw.items()}
        own |= {f"measured {name}": getattr(measured, name) for name in ("values", "noise", "covariance", "windows")}
        found |= {f"{estimator} {name}": values for name, values in own.items()}
    return found


READERS = {
    "obsmat": matrix_numbers,
    "covariance": covariance_numbers,
    "noise_covariance": covariance_numbers,
    "sky_covariance": covariance_numbers,
    "purifier": purifier_numbers,
    "spectra": result_numbers,
}
"""By the kind of product: the function that gives numbers from it, by name."""


def info_lines(path):
    """Without the first, which is the file's name."""
    return call("info", path).splitlines()[1:]


def arguments(function):
    """In order, each as "name", "name=default" or "*name"; keyword-only ones come after a "*"."""
    found = []
    for each in inspect.signature(function).parameters.values():
        if each.name in INTERNAL_ARGUMENTS:
            continue
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in found):
            found.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.default is each.empty:
            found.append(stars + each.name)
        elif isinstance(each.default, int | float | str | tuple | None):
            found.append(f"{each.name}={each.default!r}")
        else:
            found.append(f"{each.name}=...")
    return found


def documented_members():
    """Each "Class.member" that the table in api.md lists. The manual calls all other methods internal."""
    page = (Path(bkpure.__file__).parents[1] / "docs/api.md").read_text()
    owner, found = None, []
    for word in re.findall(r"`(\.?\w+)", "".join(re.findall(r"^\|.*", page, re.MULTILINE))):
        if word.startswith("."):
            found.append(owner + word)
        elif word[0].isupper():
            owner = word
    return found


def described(name):
    """The arguments of a public name or of "Class.member"; None for a field, a property or an exception."""
    owner, _, member = name.partition(".")
    item = getattr(bkpure, owner)
    if not member:
        return None if owner.endswith("Error") or owner in NOT_MADE_BY_USERS else arguments(item)
    if member in getattr(item, "__dataclass_fields__", ()):
        return None
    if not hasattr(item, member) and f"self.{member}" in inspect.getsource(item.__init__):
        return None
    return arguments(getattr(item, member)) if callable(getattr(item, member)) else None


def public_names():
    names = {*bkpure.__all__, *documented_members()} - {"__version__"}
    for name in set(bkpure.__all__) - NOT_MADE_BY_USERS:
        fields = getattr(getattr(bkpure, name), "__dataclass_fields__", ())
        names |= {f"{name}.{field}" for field in fields if field not in INTERNAL_ARGUMENTS and field[0] != "_"}
    return {name: described(name) for name in names}


def flags():
    """For each "command flag" or "command argument": how many values it takes, whether it must be given, which."""
    commands = next(action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    found = {}
    for command, own in commands.choices.items():
        for action in own._actions:
            for flag in action.option_strings or [action.dest]:
                choices = sorted(action.choices or [])
                found[f"{command} {flag}"] = {"values": action.nargs, "required": action.required, "choices": choices}
    return found


def configuration_keys():
    """Those of a run and of a joint analysis, with the keys of tables that a file's name may stand for."""
    import_plugins([], Path())
    keys = {*all_keys(Config), *all_keys(JointConfig)}

    def visit(kind, prefix):
        for member in typing.get_args(kind):
            visit(member, prefix)
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            hints = typing.get_type_hints(kind)
            for field in (field for field in dataclasses.fields(kind) if field.init):
                keys.add(prefix + field.name)
                visit(hints[field.name], f"{prefix}{field.name}.")

    visit(Config | JointConfig, "")
    return sorted(keys)


def record(folder):
    numbers = {}
    for path in sorted(folder.rglob("*.h5")):
        name = path.relative_to(folder).as_posix()
        numbers[f"{name}: info"] = np.char.encode("\n".join(info_lines(path)))
        if path.stem in READERS:
            numbers |= {f"{name}: {key}": values for key, values in READERS[path.stem](path, MPI.COMM_WORLD).items()}
    np.savez_compressed(folder / "numbers.npz", **numbers)
    interface = {"names": public_names(), "flags": flags(), "keys": dict.fromkeys(configuration_keys())}
    parts = []
    for title, entries in interface.items():
        lines = (f" {json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries))
        parts.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    (folder / "interface.json").write_text("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
