"""A Fourier filter whose response is the user's table."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.columns import Column, Table
from ..io.table import read_table
from ..io.units import DEGREES, RATIOS, TIMESTREAM_HERTZ
from ..scans.timeline import Timeline
from ..settings import register
from .fourier import FourierStep

_FREQUENCY = r"f|freq.*|nu|[umk]?hz"
_REAL = r"re|real.*|re[ _(].*"
_AMPLITUDE = r"resp.*|gain|transfer.*|amp.*|mag.*|abs.*"
_IMAGINARY = r"im|imag.*|im[ _(].*"
_PHASE = r"phase.*|phi|arg.*|angle"
_POWER = r"(.*[ _])?power([ _].*)?"
_ERROR = r"(.*[ _])?(err(or)?|sigma|std|uncertainty)([ _].*)?"
_KNOWN = "|".join([_FREQUENCY, _REAL, _AMPLITUDE, _IMAGINARY, _PHASE, _POWER])


def _named_response(table: Table, frequency: Column) -> Array:
    """From a real and an imaginary part; or from an amplitude or a power, and a phase."""
    errors = table.matching(_ERROR)
    rest = Table(table.path, [column for column in table.columns if column is not frequency and column not in errors])
    imaginary = rest.find(_IMAGINARY)
    phase = rest.find(_PHASE)
    power = rest.find(_POWER)
    rest = Table(table.path, [column for column in rest.columns if column not in (imaginary, phase, power)])

    first = rest.find(_REAL, _AMPLITUDE)
    if first is None and power is None and len(rest.columns) == 1:
        first = rest.columns[0]
    if first:
        response = table.values(first, RATIOS)
    elif power and not imaginary and (power.numbers() >= 0).all():
        response = np.sqrt(table.values(power, RATIOS))
    else:
        raise InputError(f"{table.path}: needs the columns frequency and response, and at most a third, imag or phase")

    if imaginary:
        return response + 1j * table.values(imaginary, RATIOS)
    if phase is None:
        return response
    if not table.stated_units(phase, DEGREES):
        raise InputError(f"{table.path}: {phase.heading}: has no unit; put [deg] or [rad] after the column's name")
    return response * np.exp(1j * np.radians(table.values(phase, DEGREES)))


def read_response(path: Path) -> tuple[Array, Array]:
    """A table's rising frequencies in Hz, and the response at each."""
    table = read_table(path, _KNOWN)
    frequency = table.find(_FREQUENCY) or table.columns[0]
    if table.named:
        response = _named_response(table, frequency)
    elif len(table.columns) in (2, 3):
        parts = [table.values(column, RATIOS) for column in table.columns[1:]]
        response = np.dot([1, 1j][: len(parts)], parts)
    else:
        raise InputError(f"{path}: needs the columns frequency and response, and at most a third, imag")
    hertz = table.values(frequency, TIMESTREAM_HERTZ, about="frequency|frequencies")
    order = np.argsort(hertz)
    if len(hertz) < 2 or hertz.min() < 0 or (np.diff(hertz[order]) == 0).any():
        raise InputError(f"{path}: needs two or more frequencies, each listed once and none below 0")
    return hertz[order], response[order]


@register
@dataclass(frozen=True)
class Transfer(FourierStep):
    """Multiplies by a table of frequency and response, which is interpolated, and held beyond its ends."""

    kind = "transfer"
    file: Path

    def __post_init__(self) -> None:
        # Reading now refuses a bad table before any work, and fixes the values for the rest of the job.
        _ = self._table

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        return read_response(self.file)

    def response(self, frequency: Array, timeline: Timeline) -> Array:
        return np.interp(frequency, *self._table)
