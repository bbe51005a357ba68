"""The modules that register filter steps, purifiers and estimators: bkpure's own, and a configuration's."""

import importlib
from pathlib import Path
from typing import Any

from ..errors import InputError, raise_if_exhausted
from ..runner.user_code import import_user_module

BUILT_IN = (
    "bkpure.filters.registry",
    "bkpure.purification.eigen",
    "bkpure.purification.resolvent",
)


def import_plugins(names: Any, folder: Path) -> None:
    """Import each of a list of modules, or of files ending in .py relative to `folder`."""
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"plugins: {names!r} should be a list of modules or .py files")
    for name in BUILT_IN:
        importlib.import_module(name)
    for name in names:
        try:
            import_user_module(folder / name if name.endswith(".py") else name)
        except Exception as error:
            raise_if_exhausted(error)
            raise InputError(f"plugins: {name}: cannot be imported ({type(error).__name__}: {error})") from None
