"""The built-in filter steps, by kind. Importing a step's module registers it."""

from typing import Any

from ..errors import InputError
from ..settings import registered
from . import azss, coupled, fits, fourier, gaps, leakage, shared_template, transfer, user  # noqa: F401
from .step import FilterStep


def filter_step(kind: str, **keys: Any) -> FilterStep:
    """A step for `Filters(chain=...)`, as a table of [[filters.chain]] would give it (docs/filters.md).

    Parameters
    ----------
    kind
        Such as "poly" or "highpass".
    **keys
        Its keys, with tuples for lists.
    """
    known = registered(FilterStep)  # type: ignore[type-abstract]
    if kind not in known:
        raise InputError(f"filters.chain: kind: {kind!r} is none of {', '.join(known)}")
    try:
        return known[kind](**{key: tuple(value) if isinstance(value, list) else value for key, value in keys.items()})
    except TypeError as error:
        raise InputError(f"filters.chain: {kind}: {error}") from None
