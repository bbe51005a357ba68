"""A user's own Python, as a filter or a plugin: importing it, and finding all the files that it runs.

Those files count in the keys of the products made with it. They are found from its import statements, which shows the
imports inside functions too, and from the modules and functions that it holds, which shows those loaded by other means.
"""

import ast
import importlib
import importlib.util
import inspect
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

from ..io.stamps import StampedPath, stamped

LIBRARIES = sys.stdlib_module_names | {
    "astropy", "bkpure", "ducc0", "erfa", "h5py", "healpy", "matplotlib", "mpi4py", "numba", "numpy", "petsc4py",
    "scipy", "slepc4py",
}  # fmt: skip
"""What bkpure itself runs on. A new version of these changes no key."""

Files = dict[str, StampedPath]
"""By the module's name."""

_IMPORTED: dict[str, tuple[ModuleSpec | None, StampedPath]] = {}
"""Each module's file as it was when Python read it. The spec tells whether the user has reloaded the module since."""


def _package(name: str) -> str:
    return name.partition(".")[0]


def _is_installed(file: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _loaded_spec(name: str) -> ModuleSpec | None:
    return getattr(sys.modules.get(name), "__spec__", None)


def _find(name: str) -> ModuleSpec | None:
    """Where a module is, without running it or its packages."""
    if spec := _loaded_spec(name):
        return spec
    parent, _, own = name.rpartition(".")
    if not parent:
        with suppress(ImportError, ValueError):
            return importlib.util.find_spec(name)
        return None
    package = _find(parent)
    if package is None or not package.submodule_search_locations:
        return None
    return PathFinder.find_spec(own, list(package.submodule_search_locations))


def _imported_names(name: str, file: Path) -> Iterator[str]:
    """Whatever a file's import statements name. `from a import b` gives a.b, which may be a module or not."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return  # Compiled code; or a fault that importing it reports.
    package = name if file.stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            yield from (str(first.value) for first in node.args[:1] if isinstance(first, ast.Constant))


def _with_packages(name: str) -> Iterator[tuple[str, str]]:
    """The name and the file of a module and of each package above it, since importing it runs them all."""
    while name and _package(name) not in LIBRARIES:
        spec = _find(name)
        if spec and spec.has_location and spec.origin:
            yield name, spec.origin
        name = name.rpartition(".")[0]


def _held(name: str) -> Iterator[tuple[str, str]]:
    """The name and the file of the home of each function, class and module that a loaded module holds."""
    for value in list(getattr(sys.modules.get(name), "__dict__", {}).values()):
        if inspect.isfunction(value):
            home = value.__globals__
        elif inspect.isclass(value):
            home = getattr(sys.modules.get(value.__module__), "__dict__", {})
        elif inspect.ismodule(value) and not value.__name__.startswith(f"{name}."):
            # A package also holds whichever of its modules anyone has imported, and that differs from job to job.
            home = vars(value)
        else:
            continue
        if home.get("__file__") and _package(home["__name__"]) not in LIBRARIES:
            yield home["__name__"], home["__file__"]


def _reached(root: str, root_file: str | Path) -> Files:
    """A module's file and all that it runs. Of another's installed package that is its own files, and no further."""
    files = {root: stamped(root_file)}
    waiting = [] if _package(root) in LIBRARIES else [root]
    while waiting:
        name = waiting.pop()
        names = {name, *_imported_names(name, files[name])}
        installed = _is_installed(files[name])
        if installed and _package(name) != _package(root):
            names = {other for other in names if _package(other) == _package(name)}
        found = [each for other in sorted(names) for each in _with_packages(other)]
        if not installed:
            found += _held(name)
        for other, file in found:
            if other not in files and os.path.isfile(file):
                files[other] = stamped(file)
                waiting.append(other)
    return files


def _as_imported(name: str) -> StampedPath | None:
    spec, file = _IMPORTED.get(name, (None, None))
    return file if spec is None or spec is _loaded_spec(name) else None


def _process_start_ns() -> float:
    """On the clock of files; 0 where Linux does not tell."""
    with suppress(OSError, AttributeError):
        after_name = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
        since_boot = int(after_name[19]) / os.sysconf("SC_CLK_TCK")
        return 1e9 * (time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + since_boot)
    return 0


def _may_be_stale(name: str, file: StampedPath) -> bool:
    """Whether this process may hold an older text of the module than its file does, as a notebook can."""
    if then := _as_imported(name):
        return then.stamp != file.stamp
    return name in sys.modules and file.stamp is not None and file.stamp.changed_ns > _process_start_ns()


def _forget_if_edited(files: Files) -> None:
    """All of them, since the modules that import an edited one still hold its old functions."""
    if not any(_may_be_stale(name, file) for name, file in files.items()):
        return
    for name, file in files.items():
        own = not _is_installed(file) or _may_be_stale(name, file)
        if own and file.suffix == ".py" and name != "__main__" and _package(name) not in LIBRARIES:
            sys.modules.pop(name, None)
            _IMPORTED.pop(name, None)
            # Python takes its compiled copy for current after an edit that keeps the file's size and its second.
            with suppress(OSError):
                os.unlink(importlib.util.cache_from_source(file))


def import_user_module(source: str | Path) -> ModuleType:
    """A module by its name, or from a file's path, with the text that its files have now."""
    importlib.invalidate_caches()
    if isinstance(source, str):
        for name, file in list(_with_packages(source))[:1]:
            _forget_if_edited(_reached(name, file))
        module = importlib.import_module(source)
    else:
        name = f"bkpure_plugin_{source.stem}"
        files = _reached(name, source)
        _forget_if_edited({other: path for other, path in files.items() if other != name})
        spec = importlib.util.spec_from_file_location(name, source)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        _IMPORTED[name] = spec, files[name]
        exec(compile(source.read_bytes(), source, "exec", dont_inherit=True), vars(module))
    sources(module)  # Notes how its files are now.
    return module


def sources(*modules: ModuleType) -> tuple[Path, ...]:
    """Each module's file, and then the other files that they run, stamped as they were when they were imported."""
    roots = [module for module in modules if os.path.isfile(getattr(module, "__file__", None) or "")]
    files: Files = {}
    for module in roots:
        files |= _reached(module.__name__, str(module.__file__))
    for name, file in files.items():
        files[name] = _as_imported(name) or file
        _IMPORTED[name] = _loaded_spec(name), files[name]
    names = [module.__name__ for module in roots]
    return tuple(files[name] for name in [*names, *sorted(files.keys() - names)])


@cache
def class_sources(kind: type) -> tuple[Path, ...]:
    """Those of the modules that define a class and its bases; none for one of bkpure's own."""
    names = dict.fromkeys(base.__module__ for base in kind.__mro__ if _package(base.__module__) not in LIBRARIES)
    return sources(*(sys.modules[name] for name in names if name in sys.modules))
