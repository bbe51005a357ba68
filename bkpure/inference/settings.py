"""The tables [fit] and [calibration]: which band powers are fitted, and with which parameters free."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..sky.foregrounds import LIMITS as FOREGROUND_LIMITS
from ..spectra.band_powers import Channel

AMPLITUDES = ("r", "dust", "sync", "lensing_amplitude")
"""The parameters that multiply a spectrum. One that is free may be negative, which keeps r unbiased."""
LIMITS = (
    FOREGROUND_LIMITS
    | dict.fromkeys(AMPLITUDES, (-np.inf, np.inf))
    | {"dust_sync_correlation": (-1.0, 1.0), "dust_decorrelation": (0.5, 1.5)}
)
"""No prior reaches beyond these."""
LARGEST_ANGLE_DEG = 45.0


@dataclass(frozen=True)
class Prior:
    """That of a free parameter: flat from `min` to `max`, times a Gaussian if it has a `mean` and a `sigma`."""

    min: float | None = None
    max: float | None = None
    mean: float | None = None
    sigma: float | None = None

    def bounds(self, name: str) -> tuple[float, float]:
        """Its ends, for the parameter of this name."""
        low, high = LIMITS[name]
        if self.min is not None:
            low = max(low, self.min)
        if self.max is not None:
            high = min(high, self.max)
        return low, high


def _allowed(name: str) -> str:
    low, high = LIMITS[name]
    text = f"from {low:g} to {high:g}"
    if name == "dust_decorrelation":
        text += ", as it is the dust's correlation between 217 and 353 GHz, and 1 means no decorrelation"
    return text


def _check_prior(name: str, prior: Prior) -> None:
    key = f"fit.parameters.{name}"
    if (prior.mean is None) != (prior.sigma is None):
        raise InputError(f"{key}: a Gaussian prior needs both a mean and a sigma")
    if prior.sigma is not None and not prior.sigma > 0:
        raise InputError(f"{key}.sigma: {prior.sigma} must be above 0; to fix the parameter, give just a number")
    if prior.min is not None and prior.max is not None and not prior.min < prior.max:
        raise InputError(f"{key}: min must be below max; to fix the parameter, give just a number")
    low, high = prior.bounds(name)
    if not low < high or (prior.mean is not None and not LIMITS[name][0] <= prior.mean <= LIMITS[name][1]):
        raise InputError(f"{key}: must be {_allowed(name)}")


def _check_fixed(name: str, value: float) -> None:
    if name in AMPLITUDES and not 0 <= value < np.inf:
        raise InputError(f"fit.parameters.{name}: {value} must be 0 or more")
    if not LIMITS[name][0] <= value <= LIMITS[name][1]:
        raise InputError(f"fit.parameters.{name}: {value} must be {_allowed(name)}")


@dataclass(frozen=True)
class Parameters:
    """The table [fit.parameters]. A number fixes a parameter, a prior frees it, and None leaves it to bkpure."""

    dust: float | Prior | None = None
    sync: float | Prior | None = None
    dust_beta: float | Prior | None = None
    dust_kelvin: float | Prior | None = None
    sync_beta: float | Prior | None = None
    dust_alpha: float | Prior | None = None
    sync_alpha: float | Prior | None = None
    ee_over_bb: float | Prior | None = None
    lensing_amplitude: float | Prior | None = None
    dust_sync_correlation: float | Prior | None = None
    dust_decorrelation: float | Prior | None = None

    def __post_init__(self) -> None:
        for name, choice in self.given().items():
            if isinstance(choice, Prior):
                _check_prior(name, choice)
            else:
                _check_fixed(name, choice)

    def given(self) -> dict[str, float | Prior]:
        return {name: choice for name, choice in vars(self).items() if choice is not None}


def _parameters_from(table: Mapping[str, Any]) -> Parameters:
    """From a dictionary that is laid out as the TOML table is."""
    known = [each.name for each in fields(Parameters)]
    choices = dict(table)
    for name, choice in table.items():
        if name not in known:
            raise InputError(f"fit.parameters.{name}: unknown key; the keys here are {', '.join(known)}")
        if isinstance(choice, Mapping):
            if not choice.keys() <= vars(Prior()).keys():
                raise InputError(f"fit.parameters.{name}: a prior has only the keys min, max, mean and sigma")
            choices[name] = Prior(**choice)
    return Parameters(**choices)


def _check_names(key: str, wanted: Sequence[str], channels: Sequence[Channel]) -> None:
    names = [channel.name for channel in channels]
    for name in wanted:
        if name not in names:
            raise InputError(f"{key}: there is no channel {name!r}, only {', '.join(names)}")


@dataclass(frozen=True)
class FitSettings:
    """The table [fit] (docs/fitting.md).

    Parameters
    ----------
    channels
        The names of those to fit. By default all.
    bands
        The first and the last band to fit, counted from 1. By default all.
    blind
        Whether to hide the data's BB and r.
    parameters
        By name, a number to fix a parameter or a prior to free it, as in
        `{"sync": 0, "dust": {"min": 0, "max": 15}, "dust_beta": {"mean": 1.59, "sigma": 0.11}}`.
    seed
        Of the sampler.
    """

    channels: tuple[str, ...] | None = None
    bands: tuple[int, int] | None = None
    blind: bool = False
    parameters: Parameters = field(default_factory=Parameters)
    seed: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.parameters, Mapping):
            object.__setattr__(self, "parameters", _parameters_from(self.parameters))
        if self.channels is not None and not self.channels:
            raise InputError("fit.channels: is empty; leave it out to fit all channels")
        if self.bands is not None and not 1 <= self.bands[0] <= self.bands[1]:
            raise InputError(f"fit.bands: {list(self.bands)} must be the first and the last band, counted from 1")
        if not 0 <= self.seed < 2**32:
            raise InputError(f"fit.seed: {self.seed} must be from 0 to {2**32 - 1}")

    def check(self, channels: Sequence[Channel], n_band: int) -> None:
        """Refuse settings that band powers could not serve, which is known before they are measured.

        Parameters
        ----------
        channels, n_band
            Those that the band powers have.
        """
        _check_names("fit.channels", self.channels or (), channels)
        if self.bands is not None and self.bands[1] > n_band:
            raise InputError(f"fit.bands: {list(self.bands)} counts bands, not multipoles, and there are {n_band}")
        fitted = [channel for channel in channels if self.channels is None or channel.name in self.channels]
        of_sky = [channel for channel in fitted if not channel.is_template]
        if not of_sky or len(fitted) - len(of_sky) > 1:
            raise InputError("fit.channels: needs at least one map of the sky, and at most one lensing template")
        unknown = [channel.name for channel in of_sky if channel.bandpass is None]
        for name, choice in self.parameters.given().items():
            needs_frequency = isinstance(choice, Prior) or (name in AMPLITUDES and choice != 0)
            if unknown and needs_frequency and name != "lensing_amplitude":
                raise InputError(f"fit.parameters.{name}: needs a frequency or a bandpass, and {unknown[0]} has none")


@dataclass(frozen=True)
class Calibration:
    """The table [calibration]: the error in the polarization angles, which is taken out of the band powers.

    Parameters
    ----------
    angle_deg
        The map's Q + iU, in COSMO, is the sky's times exp(2i angle). With "fit", each channel's comes from EB.
    channels
        The names of those that have this error. By default all but a lensing template.
    """

    angle_deg: float | Literal["fit"] | None = None
    channels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.angle_deg is None or self.angle_deg == "fit":
            return
        if isinstance(self.angle_deg, str) or not abs(self.angle_deg) <= LARGEST_ANGLE_DEG:
            raise InputError(
                f'calibration.angle_deg: {self.angle_deg!r} must be "fit", or from {-LARGEST_ANGLE_DEG:g} to '
                f"{LARGEST_ANGLE_DEG:g}"
            )

    def turned(self, channels: Sequence[Channel]) -> list[int]:
        """The numbers of the channels that have this error. It refuses names that are not among them.

        Parameters
        ----------
        channels
            Those that the band powers have.
        """
        of_sky = [channel for channel in channels if not channel.is_template]
        names = self.channels or [channel.name for channel in of_sky]
        _check_names("calibration.channels", names, of_sky)
        return [number for number, channel in enumerate(channels) if channel.name in names]
