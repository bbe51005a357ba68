"""One entry of [[channels]] in a joint configuration (docs/configuration.md)."""

import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..sky.bandpass import BandpassFile, check_frequency
from ..sky.beams import BeamFile
from ..sky.map_files import MapFile
from .tables import within

_KEYS = {
    "config": ("bandpass", "frequency_ghz", "foreground"),
    "maps": ("through", "bandpass", "frequency_ghz", "foreground", "beam", "beam_fwhm_arcmin", "noise"),
    "lensing_template": ("through", "efficiency"),
}
"""By the key that says what kind of channel it is, the others that it may have."""


@dataclass(frozen=True)
class ChannelTable:
    """A run of our own, with its `config`; or others' `maps`, or a `lensing_template`, seen `through` a run's R."""

    name: str
    config: Path | None = None
    bandpass: BandpassFile | None = None
    frequency_ghz: float | None = None
    foreground: MapFile | None = None
    through: str | None = None
    maps: tuple[MapFile, ...] | None = None
    noise: tuple[MapFile, ...] | None = None
    beam_fwhm_arcmin: float | None = None
    beam: BeamFile | None = None
    lensing_template: MapFile | None = None
    efficiency: float | Path | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][\w.+-]*", self.name, re.ASCII):
            raise InputError(
                f"channels.name: {self.name!r} must be letters, digits and _ . + -, as exported files need"
            )
        given = [key for key, value in vars(self).items() if value is not None and key != "name"]
        kinds = [key for key in _KEYS if key in given]
        if len(kinds) != 1:
            raise InputError(f"channels: {self.name} needs one of config, maps and lensing_template")
        for key in (key for key in given if key not in (*kinds, *_KEYS[kinds[0]])):
            raise InputError(f"channels.{key}: does not go with {kinds[0]}, which {self.name} has")
        if not self.config and not self.through:
            raise InputError(f"channels.through: missing; it names the channel whose R observes {self.name}")
        if self.lensing_template:
            self._check_template()
        else:
            self._check_band()
        if self.maps is not None:
            self._check_maps(self.maps)

    def _check_band(self) -> None:
        if (self.bandpass is None) == (self.frequency_ghz is None):
            raise InputError(f"channels: {self.name} needs either a bandpass or a frequency_ghz")
        if self.frequency_ghz is not None:
            check_frequency(f"channels.frequency_ghz: {self.name}", self.frequency_ghz)

    def _check_maps(self, maps: tuple[MapFile, ...]) -> None:
        if (self.beam is None) == (self.beam_fwhm_arcmin is None):
            raise InputError(f"channels: {self.name} needs either a beam or a beam_fwhm_arcmin")
        within("channels.beam_fwhm_arcmin", self.beam_fwhm_arcmin, 0, 3600)
        if not maps or (len(maps) == 1 and not self.noise):
            raise InputError(
                f"channels.maps: {self.name} needs two or more maps with independent noise, or one and its noise maps "
                "in channels.noise; otherwise its noise would be taken for sky"
            )

    def _check_template(self) -> None:
        if self.efficiency is None:
            raise InputError(f"channels.efficiency: missing; it is the share of lensing's BB that {self.name} holds")
        if isinstance(self.efficiency, float):
            within("channels.efficiency", self.efficiency, 0, 1, above=True)
