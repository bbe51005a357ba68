"""sotodlib's observations of demodulated detectors as scansets, from a file or from memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..scans.on_demand import Rows
from ..scans.scanset import Scanset
from ..sky.map_units import microkelvin_in
from . import sotodlib_properties as properties
from .axis_manager import Manager
from .foreign import Choices, finished, scan_attributes, storable
from .sotodlib_flags import read_flags, read_subscans
from .sotodlib_pointing import FocalPlane, read_boresight, read_focal_plane

STREAMS = {"t": "dsT", "q": "demodQ", "u": "demodU"}
BRIGHTEST_KELVIN = 0.03
"""A demodulated Q whose samples are typically further than this from their median is not in K."""


def find_manager(path: Path, file: h5py.File, chosen: str | None) -> h5py.Group | None:
    """The group of the observation in a file, at any depth or as `chosen`. None if the file is not sotodlib's."""
    managers = [file] if "_axisman" in file.attrs else []

    def visit(name: str, item: Any) -> None:
        if "_axisman" in item.attrs:
            managers.append(item)

    if chosen:
        if "_axisman" not in getattr(file.get(chosen), "attrs", ()):
            raise InputError(f"{path}: --group: {chosen!r} is no AxisManager; the file has {', '.join(file)}")
        return file[chosen]
    if managers and "focal_plane" in file:
        return file
    file.visititems(visit)
    # visititems does not follow links.
    managers += [item for item in file.values() if "_axisman" in getattr(item, "attrs", ()) and item not in managers]
    observations = [group for group in managers if "focal_plane" in group]
    if len(observations) > 1:
        names = [group.name for group in observations]
        raise InputError(f"{path}: holds several AxisManagers, {names}; choose one with --group")
    if not observations:
        return managers[0] if managers else None
    inside = f"{observations[0].name}/"
    beside = [group.name for group in managers if not f"{group.name}/".startswith(inside) and group != file]
    if beside := [name for name in beside if not inside.startswith(f"{name}/")]:
        warn(
            "unused-group",
            f"{path}: {beside[0]}: is not part of the observation {observations[0].name}, and is not used",
        )
    return observations[0]


def _kept_rows(manager: Manager, plane: FocalPlane, bands: Array, band: str | None) -> Array:
    """The detectors of the band that have a place on the sky, and that respond to it."""
    responses = plane.to_t * plane.to_polarization
    pointed = np.isfinite(plane.places).all(axis=1) & np.isfinite(responses) & (responses != 0)
    wanted = properties.in_band(manager, bands, band)
    if not (pointed & wanted).any():
        manager.refuse("focal_plane", "no detector has a finite xi, eta and gamma")
    if count := np.count_nonzero(wanted & ~pointed):
        warn("no-pointing", f"{manager.name}: focal_plane: {count} detector(s) have no pointing and are left out")
    return np.flatnonzero(pointed & wanted)


def _streams_to_read(manager: Manager, choices: Choices) -> list[str]:
    if choices.signal == "none" or not (choices.timestreams or "demodQ" in manager):
        return []
    for name in ("demodQ", "demodU"):
        manager.require(name, ", so the observation is not demodulated; run hwp.demod_tod before saving")
    if "dsT" not in manager:
        warn("no-temperature", f"{manager.name}: dsT: missing, so T is not observed")
    return [stream for stream, name in STREAMS.items() if name in manager]


def _check_kelvin(manager: Manager, rows: Array) -> None:
    """sotodlib seldom records a unit, and most of its users work in K."""
    read = manager.timestreams("demodQ")
    scatter = np.median([np.nanmedian(np.abs(values - np.nanmedian(values))) for values in map(read, rows[:5])])
    if scatter > BRIGHTEST_KELVIN:
        manager.refuse("demodQ", f"scatters by {scatter:.2g}, which is too much for K; give --unit")
    warn("no-unit", f"{manager.name}: states no unit, so K is taken; pW would look alike, so give --unit to settle it")


def _scales(manager: Manager, plane: FocalPlane, unit: str | None, default_unit: str | None) -> dict[str, Array]:
    """By stream, what takes each detector's timestream to the sky's uK. `unit` overrules one that is stated."""
    stated = {stream: manager.fields[name].unit for stream, name in STREAMS.items() if name in manager}
    scales = {}
    for stream, name in STREAMS.items():
        own = unit or stated.get(stream) or stated.get("q") or default_unit or "K"
        microkelvin = microkelvin_in(own)
        if microkelvin is None:
            manager.refuse(name, f"its unit {own!r} is none of K, mK and uK; calibrate it first")
        scales[stream] = ratio(microkelvin, plane.to_t if stream == "t" else plane.to_polarization)
    return scales


def _timestreams(manager: Manager, stream: str, rows: Array, scales: Array) -> Rows:
    read = manager.timestreams(STREAMS[stream])
    return Rows((len(rows), manager.n_sample), np.float32, lambda row: read(rows[row]) * scales[rows[row]])


def _own_weights(
    manager: Manager, columns: Mapping[str, Array], choices: Choices, rate_hz: float | None
) -> Array | None:
    """Each detector's weight for one sample of demodQ or demodU, if the user or the observation gives it."""
    if choices.weighs_by:
        return None
    if choices.weights is None or isinstance(choices.weights, str):
        name = choices.weights or properties.map_makers_noise(columns)
        if name:
            return properties.inverse_variances(manager, columns, name, rate_hz)
        if unused := [name for name in columns if name.rpartition(".")[2] in ("det_weights", "weights", "ivar")]:
            warn(
                "unused-weights", f"{manager.name}: {unused[0]}: not used; to weight by it, give --weights {unused[0]}"
            )
        return None
    weights = np.asarray(choices.weights, float)
    if weights.shape != (len(manager.detectors),):
        manager.refuse("weights", f"shape {weights.shape} should be ({len(manager.detectors)},): one for each detector")
    return weights


def _weighted(scanset: Scanset, weights: Array, scales: Mapping[str, Array]) -> Scanset:
    """As in sotodlib's map-makers, T has twice the weight of Q or U: demodulation doubles their noise variance."""
    if unknown := np.count_nonzero(~np.isfinite(weights)):
        warn("unknown-weights", f"{scanset.name}: {unknown} detector(s) have no finite weight, so they get none")
    weights = np.where(np.isfinite(weights), weights, 0)
    if not weights.any():
        raise InputError(f"{scanset.name}: weights: all are 0 or unknown")
    in_microkelvin = {stream: weights / scale**2 for stream, scale in scales.items()}
    observes_t = "t" in scanset.held_streams or not scanset.held_streams
    return replace(
        scanset,
        weight_t=2 * observes_t * in_microkelvin["t"],
        weight_q=in_microkelvin["q"],
        weight_u=in_microkelvin["u"],
    )


def _read(manager: Manager, choices: Choices, phase: str, default_unit: str | None = None) -> Scanset:
    """An observation as a scanset whose timestreams are read when they are needed. `phase` serves without an obs_id."""
    plane = read_focal_plane(manager)
    bands = properties.read_bands(manager)
    rows = _kept_rows(manager, plane, bands, choices.band)
    time = manager.per_sample("timestamps", "s") if "timestamps" in manager else None
    boresight = read_boresight(manager, rows, time, choices)
    subscans = read_subscans(manager)
    lost = np.isnan(boresight.on_sky).any(axis=0) | np.isnan(boresight.az)
    flags = read_flags(manager, rows, lost, subscans.halfscans, choices.flags)

    streams = _streams_to_read(manager, choices)
    if streams and not (choices.unit or default_unit or manager.fields["demodQ"].unit):
        _check_kelvin(manager, rows)
    scales = _scales(manager, plane, choices.unit, default_unit)
    timestreams: dict[str, Any] = {stream: _timestreams(manager, stream, rows, scales[stream]) for stream in streams}

    # A field of the user's own comes before the short name that we would give to another.
    columns = dict(properties.read_columns(manager))
    short_names = properties.noise_fits(manager, columns)
    short_names |= properties.leakage_coefficients(manager, columns, scales)
    short_names |= properties.scan_frequency(manager, time, boresight.az)
    if any(bands):
        short_names["band"] = bands
    if (wafers := properties.read_wafers(manager)) is not None:
        short_names["wafer"] = wafers
    carried = {name: values[rows] for name, values in storable(short_names | columns).items()}
    attributes = scan_attributes(time, boresight.az, boresight.elevation) | properties.read_attributes(manager)

    scanset = Scanset(
        phase=choices.phase or str(attributes.get("obs_id", phase)),
        az=boresight.az,
        halfscans=subscans.halfscans,
        pairs=[manager.detectors[row] for row in rows],
        boresight=boresight.on_sky,
        focal_plane=plane.places[rows],
        flags=flags,
        deck=boresight.roll,
        name=manager.name,
        time=time,
        sweeps=subscans.sweeps,
        sweep_directions=subscans.directions,
        parameters={name: values for name, values in carried.items() if values.dtype.kind != "U"},
        labels={name: values for name, values in carried.items() if values.dtype.kind == "U"},
        attributes=storable(attributes),
        azimuth_stats=properties.read_azimuth_stats(manager, rows, scales),
        demodulated=True,
        **timestreams,
    )
    weights = _own_weights(manager, columns, choices, scanset.rate_hz)
    if weights is None:
        return scanset
    return _weighted(scanset, weights[rows], {stream: scale[rows] for stream, scale in scales.items()})


def read_observation(path: Path, group: h5py.Group, choices: Choices) -> Scanset:
    """A saved observation as a scanset whose timestreams are read when they are needed."""
    unused = ["intervals", "polconv", "frame"]
    if choices.signal != "none":
        unused.append("signal")
    choices.warn_unused(path, "sotodlib's observations", *unused)
    return _read(Manager.saved(path, group), choices, path.stem)


def scanset_from_sotodlib(
    aman: Any,
    unit: str = "K",
    rate_hz: float | None = None,
    weights: str | Array | None = None,
    timestreams: bool = True,
    *,
    band: str | None = None,
    flags: Sequence[str] | None = None,
    phase: str | None = None,
    site: Sequence[float] | None = None,
    wobble: bool = True,
) -> Scanset:
    """Convert one of sotodlib's observations in memory, as `bkpure convert` does a file (docs/other-tools.md).

    Not collective, and it loads neither MPI nor PETSc.

    Parameters
    ----------
    aman : sotodlib.core.AxisManager
        Demodulated, and not yet filtered. It is not changed.
    unit
        "K", "mK" or "uK": that of the timestreams, unless they state their own.
    rate_hz
        If given, the scanset is low-passed and downsampled to this rate, or to the nearest whole fraction above it.
    weights : str, or ndarray of shape (n_detector,)
        "variance", "uniform", the name of a field, or each detector's weight for one sample of Q or U in 1 / unit^2. By
        default they come from the map-maker's noise fit if there is one, or else from the timestreams' variance.
    timestreams
        Whether to keep them. R does not need them.
    band, flags, phase, site, wobble
        As the command's flags of the same names.

    Returns
    -------
    Scanset
        It shares no memory with `aman`, which may then be filtered in place.
    """
    if isinstance(flags, str):
        flags = [flags]
    choices = Choices(
        phase=phase, band=band, weights=weights, site=site, rate_hz=rate_hz, timestreams=timestreams, flags=flags,
        wobble=wobble,
    )  # fmt: skip
    manager = Manager.live(aman)
    start = f"{manager.one('timestamps', 's'):.0f}" if "timestamps" in manager else manager.name
    scanset = finished(_read(manager, choices, start, default_unit=unit), choices)
    copies: dict[str, Any] = {stream: np.asarray(getattr(scanset, stream)) for stream in scanset.held_streams}
    return replace(scanset, **copies)
