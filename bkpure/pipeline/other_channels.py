"""The channels of a joint analysis that are no runs of ours: another experiment's maps, and lensing templates."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..parallel.comm import on_root
from ..runner.stage import Given
from ..sky.bandpass import Bandpass
from ..sky.beams import Beam
from ..sky.channel_maps import read_polarization
from ..sky.efficiency import read_efficiency
from ..sky.harmonics import SkyPatch
from ..sky.map_files import MapFile
from .channel_table import ChannelTable
from .crossed import Member
from .run import Run
from .stages.cross import SkyMaps

FAINTEST_BEAM = 1e-3
WEAK_BEAM = 0.1
"""A beam that has fallen to the first of these by the last band is refused, and to the second gets a warning."""


def read_map_of(
    run: Run, patch: SkyPatch, bandpass: Bandpass | None, lmax: int, source: MapFile, measured: bool = False
) -> Array:
    """Collective: the a_lm (2, n_lm) of E and B of a map that must cover a run's field and its bands."""
    needed_l = int(np.ceil(run.inputs.bins[-1])) - 1
    rim_deg = run.config.sky.beam_fwhm_arcmin / 60
    return on_root(run.comm, partial(read_polarization, source, bandpass, patch, lmax, needed_l, measured, rim_deg))


def template_efficiency(table: ChannelTable, run: Run) -> Array:
    """Collective: a lensing template's share of the lensing, by l."""
    lmax = run.inputs.window_lmax
    if isinstance(table.efficiency, float):
        return np.full(lmax + 1, table.efficiency)
    assert table.efficiency is not None
    return on_root(run.comm, partial(read_efficiency, table.efficiency, lmax, run.inputs.bins))


def own_beam(table: ChannelTable, run: Run) -> Array:
    """Collective: B_l of another experiment's maps. It must leave something in every band."""
    values = on_root(run.comm, table.beam.read) if table.beam else None
    beam = Beam(table.beam_fwhm_arcmin or 0.0, values)(run.inputs.window_lmax)
    last = min(int(run.inputs.bins[-1]), len(beam)) - 1
    if beam[last] < FAINTEST_BEAM:
        raise InputError(
            f"channels: the beam of {table.name} has fallen to {beam[last]:.1g} by l = {last}, so its maps hold "
            "nothing of the last band; end spectra.bins sooner, or leave the channel out"
        )
    if beam[last] < WEAK_BEAM:
        warn(
            "beam-wide",
            f"channels: the beam of {table.name} has fallen to {beam[last]:.1g} by l = {last}, so its last bands are "
            "mostly noise, and depend on the tail of that beam",
        )
    return beam


def _widest(beam: Array, run: Run) -> Array:
    """Beyond the bands, undoing a wider beam than ours would only blow up noise, so there it is undone no further."""
    last = min(int(run.inputs.bins[-1]), len(beam)) - 1
    gain = max(1.0, run.inputs.beam(last)[last] / beam[last])
    return gain * np.maximum(beam, 0)


def other_member(table: ChannelTable, bandpass: Bandpass | None, run: Run) -> Member:
    """The channel of someone else's maps, which this run's R observes."""
    lmax = run.inputs.window_lmax

    def alms(sources: Sequence[MapFile]) -> Given[list[Array]]:
        def read() -> list[Array]:
            patch = run.wiring.layout[1].sky
            return [read_map_of(run, patch, bandpass, lmax, each, measured=bool(table.maps)) for each in sources]

        return Given(read, lambda: [sources, table.bandpass, table.frequency_ghz])

    if table.lensing_template:
        return Member(run, SkyMaps(alms=alms([table.lensing_template]), noise_alms=alms([])))
    beam = Given(partial(own_beam, table, run), lambda: table.beam or table.beam_fwhm_arcmin)
    maps = SkyMaps(
        alms=alms(table.maps or ()), noise_alms=alms(table.noise or ()), has_noise_maps=bool(table.noise), own_beam=beam
    )
    return Member(run, maps, Given(lambda: _widest(beam.value, run), lambda: beam))
