"""A filter step that is a plain function of the user's."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..scans.timeline import Timeline
from ..settings import register, unkeyed
from .fits import NO_BREAKS
from .step import FilterStep


def import_file(path: Path) -> Any:
    name = f"bkpure_plugin_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@register
@dataclass(frozen=True)
class PythonFunction(FilterStep):
    """`function(data)` or `function(data, timeline)`, named as "module:name". The module may be a file in `folder`.

    Its transpose is the function `adjoint`; or the same one, with `transpose=True` if it takes that argument.
    With `thin` it must work on a thinned timeline. `sources` puts the modules' text in the products' keys.
    """

    kind = "python"
    function: str
    adjoint: str | None = None
    thin: bool = False
    folder: Path = unkeyed(Path())
    sources: tuple[Path, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        files = (getattr(module, "__file__", None) for module, _ in self._loaded.values())
        object.__setattr__(self, "sources", tuple(Path(file) for file in files if file))

    @cached_property
    def _loaded(self) -> dict[str, tuple[Any, Callable[..., Array]]]:
        loaded = {}
        for text in filter(None, (self.function, self.adjoint)):
            module_name, _, name = text.rpartition(":")
            if not module_name or not name:
                self.refuse(f'{text!r} should be "module:name"')
            path = self.folder / f"{module_name.removesuffix('.py').replace('.', '/')}.py"
            try:
                module = import_file(path) if path.is_file() else importlib.import_module(module_name)
                loaded[text] = module, getattr(module, name)
            except Exception as error:
                self.refuse(f"{text}: cannot be imported ({type(error).__name__}: {error})")
        return loaded

    def _call(self, text: str, data: Array, timeline: Timeline, transposed: bool) -> Array:
        function = self._loaded[text][1]
        try:
            takes = inspect.signature(function).parameters
            needs = [p for p in takes.values() if p.default is p.empty and p.name != "transpose"]
            arguments = (data, timeline) if len(needs) > 1 or "timeline" in takes else (data,)
            result = function(*arguments, **({"transpose": transposed} if "transpose" in takes else {}))
            return np.asarray(data if result is None else result, data.dtype)
        except InputError:
            raise
        except Exception as error:
            self.refuse(f"{text}: failed on timestreams of shape {data.shape} ({type(error).__name__}: {error})")

    def apply(self, data: Array, timeline: Timeline) -> Array:
        return self._call(self.function, data, timeline, False)

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        return self._call(self.adjoint or self.function, data, timeline, not self.adjoint)

    def breaks(self, timeline: Timeline) -> Array | None:
        return NO_BREAKS if self.thin else None
