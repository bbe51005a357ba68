"""CosmoMC's .dataset files: lines of `key = value`, which name tables beside them."""

import re
import warnings
from pathlib import Path, PureWindowsPath

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.table import read_table
from ..io.text import read_text

_TRUTHS = {"t": True, "true": True, ".true.": True, "f": False, "false": False, ".false.": False}


def _entries(path: Path, reading: tuple[Path, ...] = ()) -> dict[str, tuple[str, Path]]:
    """Each key's value, and the file that gave it. A file's own keys override those of its DEFAULT and INCLUDE."""
    if path.resolve() in reading:
        raise InputError(f"{path}: includes itself")
    own: dict[str, tuple[str, Path]] = {}
    inherited: dict[str, tuple[str, Path]] = {}
    for number, line in enumerate(read_text(path, legacy=True).split("\n"), 1):
        line = re.split(r"(?:^|\s)#", line)[0].strip()
        if line == "END":
            break
        if other := re.fullmatch(r"(?:DEFAULT|INCLUDE)\((.+)\)", line):
            inherited |= _entries(path.parent / other[1].strip(), (*reading, path.resolve()))
        elif "=" in line:
            key, value = (part.strip() for part in line.split("=", 1))
            if own.setdefault(key, (value, path))[0] != value:
                raise InputError(f"{path}: line {number}: {key} is given twice, with different values")
        elif line:
            raise InputError(f"{path}: line {number}: is not `key = value`, so this is no CMBlikes .dataset")
    return {key: entry for key, entry in (inherited | own).items() if entry[0]}


def read_numbers(path: Path) -> Array:
    """A table (n_row, n_column) of finite or other numbers."""
    try:
        # A covariance has millions of cells, for which the general reader is too slow. It takes what this cannot.
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return np.loadtxt(path, ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError, UserWarning):
        return np.column_stack([column.numbers() for column in read_table(path).columns])


class Dataset:
    """The keys of a .dataset. A key without a `default` must be there."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries = _entries(path)

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def refusal(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.path}: {key}: {cause}")

    def text(self, key: str, default: str | None = None) -> str:
        if key in self:
            return self._entries[key][0]
        if default is None:
            raise self.refusal(key, "missing")
        return default

    def words(self, key: str, default: str | None = None) -> list[str]:
        return self.text(key, default).split()

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, None if default is None else str(default))
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d{1,2})?", text):
            raise self.refusal(key, f"{text!r} is not a number")
        return float(text.lower().replace("d", "e"))

    def flag(self, key: str, default: bool) -> bool:
        text = self.text(key, str(default))
        if text.lower() not in _TRUTHS:
            raise self.refusal(key, f"{text!r} must be T or F")
        return _TRUTHS[text.lower()]

    def file(self, key: str, number: int = 0) -> Path:
        """The file that a key names, with `number` in place of any %u. It may have been moved out of its subfolder."""
        name = PureWindowsPath(re.sub("%[udi]", str(number), self.text(key)))
        folder = self._entries[key][1].parent
        for path in (folder / name.as_posix(), folder / name.name):
            if path.is_file():
                return path
        raise self.refusal(key, f"there is no file {folder / name.as_posix()}")
