"""Turning TOML tables into typed dataclasses, with a clear message for whatever does not fit."""

import dataclasses
import difflib
import json
import os
import types
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from ..errors import InputError
from ..io.stamps import stamped
from ..runner.user_code import class_sources
from ..settings import Part, registered

Section = TypeVar("Section")
_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text", Path: "a file name"}


class _Mismatch(Exception):
    """A value that is not of the wanted type; a union then tries its next member."""


def _describe(kind: Any) -> str:
    """A type in words, to follow "should be"."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin is Literal:
        return " or ".join(json.dumps(choice) for choice in arguments)
    if origin in (Union, types.UnionType):
        return " or ".join(_describe(member) for member in arguments if member is not type(None))
    if origin is tuple and arguments[-1] is ...:
        return f"a list, each {_describe(arguments[0])}"
    if origin is tuple:
        return f"a list of {len(arguments)}, each {_describe(arguments[0])}"
    if _is_family(kind):
        return "a table whose kind is " + " or ".join(f'"{name}"' for name in registered(kind) or ["a plugin's"])
    if _takes_file(kind):
        return "a file name or a table"
    return _NAMES.get(kind, "a table")


def _is_family(kind: Any) -> bool:
    """Whether it is an interface, such as FilterStep, whose registered classes a table's `kind` chooses among."""
    return isinstance(kind, type) and Part in kind.__bases__


def part_class(family: Any, kind: Any, name: str) -> Any:
    known = registered(family)
    chosen: Any = next((part for key, part in known.items() if key.lower() == str(kind).strip().lower()), None)
    if chosen is None:
        choices = "".join(f'"{key}" or ' for key in known)
        raise InputError(f"{name}: {kind!r} should be {choices}a kind that one of the plugins registers")
    class_sources(chosen)  # Noted now, before another configuration can import a plugin of the same name.
    return chosen


def _takes_file(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) and dataclasses.fields(kind)[0].name == "file"


def _path(text: str, folder: Path) -> Path:
    if "\\" in text and os.sep == "/" and not (folder / text).exists():
        text = text.replace("\\", "/")
    if not text or any(ord(character) < 32 for character in text):
        raise _Mismatch
    return stamped(os.path.normpath(folder / os.path.expanduser(text)))


def _part(family: Any, value: Any, name: str, folder: Path) -> Any:
    """From a table with a `kind`, or from that word alone."""
    if isinstance(value, str):
        value = {"kind": value}
    if not isinstance(value, dict) or "kind" not in value:
        raise _Mismatch
    keys = dict(value)
    part = part_class(family, keys.pop("kind"), f"{name}.kind")
    if "folder" in part.__dataclass_fields__:
        keys.setdefault("folder", ".")  # A part with a field of this name is told where the configuration is.
    return build(part, keys, folder, name + ".")


def _section(kind: Any, value: Any, name: str, folder: Path) -> Any:
    """From a table, or from a file's name alone if that is its first key."""
    if isinstance(value, str) and _takes_file(kind):
        value = {"file": value}
    if not isinstance(value, dict):
        raise _Mismatch
    if hasattr(kind, "from_table"):
        return kind.from_table(value, folder)
    return build(kind, value, folder, name + ".")


def _convert(kind: Any, value: Any, name: str, folder: Path) -> Any:
    """A TOML value as the type `kind`, or _Mismatch. `name` is its dotted key, for messages."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin in (Union, types.UnionType):
        for member in arguments:
            try:
                return _convert(member, value, name, folder)
            except _Mismatch:
                continue
    elif origin is Literal:
        for choice in arguments:
            if type(value) is type(choice) and str(value).strip().lower() == str(choice).lower():
                return choice
    elif origin is tuple and isinstance(value, list):
        if arguments[-1] is ... or len(arguments) == len(value):
            return tuple(_convert(arguments[0], item, name, folder) for item in value)
    elif _is_family(kind):
        return _part(kind, value, name, folder)
    elif dataclasses.is_dataclass(kind):
        return _section(kind, value, name, folder)
    elif kind is Path and isinstance(value, str):
        return _path(value, folder)
    elif kind in (int, float) and type(value) in (int, float) and abs(value) < 1e300:
        if kind is float or value == int(value):
            return kind(value)
    elif type(value) is kind and kind is not float:
        return value
    raise _Mismatch


def all_keys(kind: Any, prefix: str = "") -> list[str]:
    """The dotted names of all keys below a section."""
    found = []
    hints = get_type_hints(kind)
    for field in (field for field in dataclasses.fields(kind) if field.init):
        found.append(prefix + field.name)
        for member in (hints[field.name], *get_args(hints[field.name])):
            if _is_family(member):
                found += [key for part in registered(member).values() for key in all_keys(part, prefix)]
            elif dataclasses.is_dataclass(member) and not _takes_file(member):
                found += all_keys(member, f"{prefix}{field.name}.")
    return found


class UnknownKey(InputError):
    """A key that its section does not have. The arguments are its dotted name and the section's keys."""


def suggestion(error: UnknownKey, root: Any) -> str:
    """The message for an unknown key: the nearest name in its section, or the same name in another."""
    name, known = error.args
    prefix, _, key = name.rpartition(".")
    key = key.lower()

    def here(matches: list[str]) -> list[str]:
        return [f"{prefix}.{match}".lstrip(".") for match in matches]

    misspelt = here(difflib.get_close_matches(key, known, 1, 0.7))
    elsewhere = [other for other in all_keys(root) if other.rpartition(".")[2] == key]
    longer = here([match for match in known if key in match])
    if close := misspelt or elsewhere or longer:
        return f"{name}: unknown key; did you mean {' or '.join(close[:3])}?"
    return f"{name}: unknown key; the keys here are {', '.join(known)}"


def build(kind: type[Section], table: dict[str, Any], folder: Path, prefix: str = "") -> Section:
    """The dataclass `kind` from a TOML table. Paths are taken relative to `folder`."""
    hints = get_type_hints(kind)
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}  # type: ignore[arg-type]
    values = {}
    for key, value in table.items():
        if key not in fields:
            raise UnknownKey(prefix + key, list(fields))
        try:
            values[key] = _convert(hints[key], value, prefix + key, folder)
        except _Mismatch:
            raise InputError(f"{prefix}{key}: {value!r} should be {_describe(hints[key])}") from None
    for key, field in fields.items():
        if key not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{prefix}{key}: missing; it should be {_describe(hints[key])}")
    return kind(**values)


def plain(value: Any, folder: Path | None = None) -> Any:
    """A configuration, or part of one, as JSON's types, with the paths below `folder` relative to it."""
    if dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.init)
        table: dict[str, Any] = {}
        if isinstance(value, Part):
            table["kind"] = value.kind
        for name in fields:
            item = plain(getattr(value, name), folder)
            if isinstance(getattr(value, name), Part):
                # A table's own part, as the purifier's method is, has its keys in that table.
                table[name] = item.pop("kind")
                table |= item
            else:
                table[name] = item
        return table
    if isinstance(value, tuple | list):
        return [plain(item, folder) for item in value]
    if isinstance(value, Path):
        if folder and value.is_relative_to(folder):
            value = value.relative_to(folder)
        return str(value)
    return value
