"""A filter step that is a plain function of the user's."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, raise_if_exhausted
from ..runner.user_code import import_user_module, sources
from ..scans.timeline import Timeline
from ..settings import register, unkeyed
from .step import NO_BREAKS, FilterStep


@register
@dataclass(frozen=True)
class PythonFunction(FilterStep):
    """`function(data)` or `function(data, timeline)`, named as "module:name". The module may be a file in `folder`.

    Its transpose is the function `adjoint`; or the same one, with `transpose=True` if it takes that argument.
    With `thin` it must work on a thinned timeline. The products' keys cover all of the user's code that it imports,
    and any further files that it reads, which the user lists in `sources`.
    """

    kind = "python"
    function: str
    adjoint: str | None = None
    thin: bool = False
    folder: Path = unkeyed(Path())
    sources: tuple[Path, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        code = sources(*(module for module, _ in self._loaded.values()))
        object.__setattr__(self, "sources", code + tuple(file for file in self.sources if file not in code))

    @cached_property
    def _loaded(self) -> dict[str, tuple[Any, Callable[..., Array]]]:
        loaded = {}
        for text in filter(None, (self.function, self.adjoint)):
            module_name, _, name = text.rpartition(":")
            if not module_name or not name:
                self.refuse(f'{text!r} should be "module:name"')
            path = self.folder / f"{module_name.removesuffix('.py').replace('.', '/')}.py"
            try:
                module = import_user_module(path if path.is_file() else module_name)
                loaded[text] = module, getattr(module, name)
            except Exception as error:
                raise_if_exhausted(error)
                self.refuse(f"{text}: cannot be imported ({type(error).__name__}: {error})")
        return loaded

    def _call(self, text: str, data: Array, timeline: Timeline, transposed: bool) -> Array:
        function = self._loaded[text][1]
        try:
            takes = inspect.signature(function).parameters
            needs = [p for p in takes.values() if p.default is p.empty and p.name != "transpose"]
            arguments: list[Any] = [data]
            if len(needs) > 1 or "timeline" in takes:
                arguments.append(timeline)
            if "transpose" in takes:
                function = partial(function, transpose=transposed)
            result = function(*arguments)
            # A function that returns nothing has worked in place.
            return np.asarray(data if result is None else result, data.dtype)
        except InputError:
            raise
        except Exception as error:
            raise_if_exhausted(error)
            self.refuse(f"{text}: failed on timestreams of shape {data.shape} ({type(error).__name__}: {error})")

    def apply(self, data: Array, timeline: Timeline) -> Array:
        return self._call(self.function, data, timeline, False)

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        return self._call(self.adjoint or self.function, data, timeline, not self.adjoint)

    def breaks(self, timeline: Timeline) -> Array | None:
        return NO_BREAKS if self.thin else None
