"""From the flags of one of sotodlib's observations: its sweeps, and the samples that are left out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import warn
from ..scans.flag_ranges import FlagRanges, span_mask
from ..scans.on_demand import Rows
from ..scans.timeline import true_spans
from .axis_manager import Manager

MAP_MAKERS_FLAGS = "flags.glitch_flags"
_NOT_OF_BAD_SAMPLES = re.compile(r"(\b|_)(left|right|valid)(\b|_)|turnaround|subscan_flags$|split_flags\.")
"""Flags that describe the scan, or that mark the good samples."""


@dataclass(frozen=True)
class Subscans:
    """The Scanset's `halfscans`, `sweeps` and `sweep_directions`."""

    halfscans: Array
    sweeps: Array | None = None
    directions: Array | None = None


def _places(manager: Manager, name: str) -> list[str]:
    """The fields that hold flags of this name. First comes that in `flags`, where sotodlib's own functions look."""
    found = [place for place in manager.find(name) if manager.fields[place].shape and "split_flags." not in place]
    return sorted(found, key=lambda place: place != f"flags.{name}")


def _turnaround_places(manager: Manager) -> list[str]:
    return _places(manager, "turnarounds") + _places(manager, "turnaround")


def _scan_mask(manager: Manager, places: list[str]) -> Array | None:
    """bool (n_t,) from the first of these. Like sotodlib, it takes the first detector's for all."""
    if not places:
        return None
    return span_mask(manager.flags(places[0])(0), manager.n_sample)


def read_subscans(manager: Manager) -> Subscans:
    left = _scan_mask(manager, _places(manager, "left_scan"))
    right = _scan_mask(manager, _places(manager, "right_scan"))
    turning = _scan_mask(manager, _turnaround_places(manager))
    if left is None or right is None or not (left | right).any():
        if turning is None:
            manager.refuse(
                "flags",
                "left_scan, right_scan and turnarounds are missing, and they give the subscans; run "
                "tod_ops.flags.get_turnaround_flags before saving",
            )
        return Subscans(true_spans(~turning))

    # sotodlib's get_turnaround_flags puts the partial sweeps at the two ends in neither direction, and yet its
    # polynomial filter and its map-maker take them. Without flags of turnarounds, we cannot tell them from those.
    swept = np.flatnonzero(left | right)
    ends = np.zeros(manager.n_sample, bool)
    if turning is None:
        turning = np.zeros(manager.n_sample, bool)
    else:
        ends[: swept[0]] = True
        ends[swept[-1] + 1 :] = True
    by_direction = {-1: left, 1: right & ~left, 0: ends}
    sweeps = [true_spans(mask) for mask in by_direction.values()]
    directions = np.repeat(list(by_direction), [len(spans) for spans in sweeps])
    halfscans = [true_spans(mask & ~turning) for mask in by_direction.values()]

    if stray := np.count_nonzero(~(left | right | ends | turning)):
        warn(
            "samples-outside-sweeps",
            f"{manager.name}: {stray} sample(s) are in no left_scan, right_scan or turnaround, and are not mapped",
        )
    return Subscans(np.concatenate(halfscans), np.concatenate(sweeps), directions)


def _glitch_places(manager: Manager, chosen: Sequence[str] | None) -> list[str]:
    """The flags of bad samples: those `chosen`, or the map-maker's, or else all that sotodlib's glitch finder left."""
    if chosen:
        places = [[name] if name in manager else _places(manager, name) for name in chosen]
        for name, found in zip(chosen, places, strict=True):
            if not found:
                manager.require(name if "." in name else f"flags.{name}", ", and --flags names it")
        return [found[0] for found in places]
    if MAP_MAKERS_FLAGS in manager:
        return [MAP_MAKERS_FLAGS]
    found = _places(manager, "glitch_flags") + _places(manager, "glitches")
    if not found:
        warn("no-glitch-flags", f"{manager.name}: {MAP_MAKERS_FLAGS}: missing, so no sample is flagged")
    return found


def _other_places(manager: Manager, used: list[str]) -> list[str]:
    """The other fields that may mark bad samples."""
    others = []
    for name, found in manager.fields.items():
        in_flags = name.startswith("flags.") and found.kind in "fiub"
        # The map-maker's flags are the union of what its preprocessing found, as far as the user wanted that.
        elsewhere = MAP_MAKERS_FLAGS not in used and found.kind == "b"
        if name in used or not (in_flags or elsewhere) or _NOT_OF_BAD_SAMPLES.search(name):
            continue
        per_detector = manager.is_per_detector(name)
        per_sample = found.shape[-1:] == (manager.n_sample,)
        fits = {1: per_sample or (per_detector and in_flags), 2: per_detector and per_sample}
        if fits.get(len(found.shape)):
            others.append(name)
    return others


def _warn_of_others(manager: Manager, used: list[str], rows: Array, flags: FlagRanges, halfscans: Array) -> None:
    """Name the flags that mark samples which are mapped all the same."""
    unseen = {name: manager.flags(name) for name in _other_places(manager, used)}
    inside = span_mask(halfscans, manager.n_sample)
    passed_over = []
    for row, detector in enumerate(rows):
        if not unseen:
            break
        mapped = inside & (flags[row] == 0)
        for name, spans in list(unseen.items()):
            if any(mapped[start:stop].any() for start, stop in spans(detector)):
                passed_over.append(name)
                del unseen[name]
    if passed_over:
        warn(
            "unused-flags",
            f"{manager.name}: {', '.join(sorted(passed_over))}: not used, so the samples that they mark are mapped; to "
            f"leave those out, give --flags {' '.join([*used, *sorted(passed_over)])}",
        )


def read_flags(
    manager: Manager, rows: Array, lost: Array, halfscans: Array, chosen: Sequence[str] | None
) -> FlagRanges:
    """The flags of the detectors `rows`. They include the samples whose pointing is `lost`, a bool (n_t,)."""
    used = _glitch_places(manager, chosen)
    sources = [manager.flags(name) for name in used]
    turnarounds = [manager.flags(name) for name in _turnaround_places(manager)[:1]]

    def mask(row: int) -> Array:
        flagged = lost.copy()
        for spans in sources:
            flagged |= span_mask(spans(rows[row]), manager.n_sample)
        # The halfscans are the first detector's, and another may have longer turnarounds.
        for spans in turnarounds:
            if not np.array_equal(spans(rows[row]), spans(0)):
                flagged |= span_mask(spans(rows[row]), manager.n_sample) & span_mask(halfscans, manager.n_sample)
        return flagged

    flags = FlagRanges.of(Rows((len(rows), manager.n_sample), np.uint8, mask))
    if not chosen:
        _warn_of_others(manager, used, rows, flags, halfscans)
    return flags
