"""Records of settings: which of their fields count in a product's key, and the parts that a configuration can name."""

import dataclasses
from abc import ABC
from typing import Any, ClassVar, TypeVar

from .errors import InputError

SomePart = TypeVar("SomePart", bound="Part")
_REGISTERED: dict[type, dict[str, type]] = {}


def added(default: Any) -> Any:
    """A dataclass field that counts in a product's key only when it is set, so that stored products stay valid."""
    return dataclasses.field(default=default, metadata={"keyed": "if set"})


def unkeyed(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that never counts in a key: it cannot change the result, or other fields already fix it."""
    return dataclasses.field(default=default, metadata={"keyed": "never"})


def keyed_fields(record: Any) -> list[str]:
    """The names of a dataclass's fields that count in a product's key."""
    names = []
    for field in dataclasses.fields(record):
        if not field.init:
            continue
        keyed = field.metadata.get("keyed", "always")
        if keyed == "always" or (keyed == "if set" and getattr(record, field.name) != field.default):
            names.append(field.name)
    return names


class Part(ABC):
    """A filter step, a purifier or an estimator: a frozen dataclass whose fields are its keys in a configuration.

    `kind` is its name there. Raise its `version` when its results change, and products made with it are built again.
    """

    kind: ClassVar[str]
    version: ClassVar[int] = 1


def register(part: type[SomePart]) -> type[SomePart]:
    """Make a filter step, a purifier or an estimator known to configurations. Use it as a class decorator.

    Parameters
    ----------
    part
        A frozen dataclass derived from `FilterStep`, `PurifierMethod` or `Estimator`, with a `kind` of its own.

    Returns
    -------
    type
        The same class.
    """
    family = next((base for base in part.__mro__[1:] if Part in base.__bases__), None)
    if family is None or "__dataclass_fields__" not in vars(part) or "kind" not in vars(part):
        raise InputError(f"{part.__name__}: must be a dataclass with a kind, derived from one of bkpure's interfaces")
    if part.__abstractmethods__:
        raise InputError(f"{part.__name__}: lacks the methods {sorted(part.__abstractmethods__)}")
    known = _REGISTERED.setdefault(family, {})
    other = known.get(part.kind, part)
    if (other.__module__, other.__qualname__) != (part.__module__, part.__qualname__):
        raise InputError(f"{part.__name__}: its kind {part.kind!r} is taken by {other.__module__}.{other.__name__}")
    known[part.kind] = part
    return part


def registered(family: type[SomePart]) -> dict[str, type[SomePart]]:
    """The known parts of a family, by kind."""
    return _REGISTERED.get(family, {})
