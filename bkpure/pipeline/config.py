"""A configuration file, of one run or of several channels, and how it is read (docs/configuration.md)."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..grids.fits import read_geometry
from ..grids.grid import CarGrid, Grid, HealpixGrid, RaDecGrid
from ..inference.settings import Calibration, FitSettings
from ..io.text import read_text
from ..observation.splits import Splits
from ..sky.foregrounds import Foregrounds
from .channel_table import ChannelTable
from .plugins import import_plugins
from .schema import Section, UnknownKey, build, suggestion
from .stages.sources import SourcesTable
from .tables import (
    FiltersTable,
    MapTable,
    NoiseTable,
    PurifierTable,
    RunTable,
    ScansTable,
    SimulationsTable,
    SkyTable,
    SpectraTable,
    WindowsTable,
)

VERSION = 1


@dataclass(frozen=True)
class Config:
    output: Path
    scans: ScansTable
    version: int = VERSION
    plugins: tuple[str, ...] = ()
    sky: SkyTable = field(default_factory=SkyTable)
    map: MapTable = field(default_factory=MapTable)
    filters: FiltersTable = field(default_factory=FiltersTable)
    purifier: PurifierTable = field(default_factory=PurifierTable)
    simulations: SimulationsTable = field(default_factory=SimulationsTable)
    noise: NoiseTable = field(default_factory=NoiseTable)
    spectra: SpectraTable = field(default_factory=SpectraTable)
    windows: WindowsTable = field(default_factory=WindowsTable)
    splits: Splits = field(default_factory=Splits)
    run: RunTable = field(default_factory=RunTable)
    sources: SourcesTable = field(default_factory=SourcesTable)
    fit: FitSettings = field(default_factory=FitSettings)
    calibration: Calibration = field(default_factory=Calibration)

    def __post_init__(self) -> None:
        self.grid.describe()
        if self.simulations.kind == "timestream" and not self.has_scans:
            raise InputError('simulations.kind: "timestream" needs scans, and [scans] gives a ready-made matrix')
        if self.noise.kind in ("model", "signflip") and not self.has_scans:
            raise InputError(f'noise.kind: "{self.noise.kind}" needs scans, and [scans] gives a ready-made matrix')
        if self.noise.hits and self.has_scans:
            raise InputError("noise.hits: is for a ready-made matrix; scans give the exact covariance of their noise")
        if self.spectra.n_bundle > 1 and (self.spectra.maps or not self.has_scans):
            raise InputError(
                "spectra.bundles: needs scans, and no spectra.maps; those are crossed with each other anyway"
            )
        if self.spectra.given_bundles and self.scans.simulate:
            raise InputError("spectra.bundles: maps of your own go with scanset files, and not with [scans.simulate]")
        if self.noise.kind == "signflip" and self.scans.sample:
            raise InputError('noise.kind: "signflip" needs every track, so with scans.sample use spectra.bundles')
        if self.spectra.errors == "simulations" and not self.simulations.count:
            raise InputError('spectra.errors: "simulations" needs a simulations.count above 0')
        if self.scans.simulate:
            self.filters.filters.check_for(self.scans.simulate.hwp)
            if self.scans.simulate.hwp and self.scans.simulate.mismatch:
                raise InputError("scans.simulate.mismatch: is that of a pair's beams, and hwp has single detectors")
        if self.simulations.mismatch and self.simulation_kind == "matrix":
            raise InputError('simulations.mismatch: needs simulations.kind = "timestream"')

    @cached_property
    def grid(self) -> Grid:
        if self.map.geometry:
            return read_geometry(self.map.geometry)
        if self.map.arcmin:
            return CarGrid.fejer(self.map.arcmin, self.map.dec)
        if self.map.grid == "healpix":
            return HealpixGrid(self.sky.nside if self.map.nside is None else self.map.nside)
        return RaDecGrid(self.map.ra, self.map.dec, self.map.shape)

    @property
    def has_scans(self) -> bool:
        return bool(self.scans.files or self.scans.simulate)

    @property
    def only_matrices(self) -> bool:
        """Whether the errors are to come from the matrices whatever the noise, so that simulations only check R."""
        return self.spectra.errors == "matrices" or not self.simulations.count

    @property
    def measures_t(self) -> bool:
        """The spectra with T are part of the comparison, and take their errors from simulations."""
        return self.spectra.compare and self.simulations.count > 0

    @property
    def simulation_kind(self) -> str:
        return self.simulations.kind or ("timestream" if self.has_scans else "matrix")


@dataclass(frozen=True)
class JointConfig:
    output: Path
    channels: tuple[ChannelTable, ...]
    version: int = VERSION
    foregrounds: Foregrounds = field(default_factory=Foregrounds)
    fit: FitSettings = field(default_factory=FitSettings)
    calibration: Calibration = field(default_factory=Calibration)

    def __post_init__(self) -> None:
        own = [channel for channel in self.channels if channel.config]
        if not own:
            raise InputError("channels: needs at least one with a config")
        for key, channels in (("name", self.channels), ("config", own)):
            values = [str(getattr(channel, key)) for channel in channels]
            for twice in (value for value in values if values.count(value) > 1):
                raise InputError(f"channels.{key}: {twice} is listed more than once")
        names = [channel.name for channel in own]
        for channel in self.channels:
            if channel.through and channel.through not in names:
                raise InputError(f"channels.through: {channel.through!r} should be one of {', '.join(names)}")
        if len({channel.foreground is None for channel in self.channels if not channel.lensing_template}) > 1:
            raise InputError("channels.foreground: give a map for every channel, or for none")


def _with_implied_scans(table: dict[str, Any], survey_given: bool) -> dict[str, Any]:
    """[scans] need not list the scansets if bundles name their own, or if a survey is given in their place."""
    spectra = table.get("spectra")
    bundles = spectra.get("bundles") if isinstance(spectra, dict) else None
    if survey_given and not isinstance(bundles, list):
        bundles = []
    scans = table.get("scans", {})
    if not (isinstance(bundles, list) and isinstance(scans, dict)) or scans.keys() & {"files", "simulate"}:
        return table
    patterns = [bundle.get("scans", "*") if isinstance(bundle, dict) else "*" for bundle in bundles]
    files = [each for own in patterns for each in (own if isinstance(own, list) else [own])]
    return table | {"scans": scans | {"files": files or ["*"]}}


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: its arrays or tables are nested too deeply") from None
    except ValueError as error:
        hint = ""
        if any(mark in text for mark in "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}"):
            hint = '; write plain quotes ("), not curly ones'
        elif "\\" in text:
            hint = "; write paths with /, or in 'single quotes'"
        raise InputError(f"not valid TOML: {error}{hint}") from None


def load_toml(
    path: str | Path, choose: Callable[[dict[str, Any]], type[Section]], survey_given: bool = False
) -> Section:
    """Read a TOML file into the dataclass that `choose` picks for its contents. Not collective."""
    text = read_text(path, legacy=True)
    root = None
    try:
        table = _parse(text)
        if not str(table).isascii():
            # A legacy code page does no harm in comments, but in a value it would be a guess.
            read_text(path)
        if isinstance(table.get("version"), int) and table["version"] > VERSION:
            raise InputError(f"version: {table['version']} is newer than {VERSION}; upgrade bkpure to read it")
        folder = Path(path).absolute().parent
        root = choose(table)
        import_plugins(table.get("plugins", []), folder)
        return build(root, _with_implied_scans(table, survey_given), folder)
    except RecursionError:
        raise InputError(f"{path}: its arrays or tables are nested too deeply") from None
    except UnknownKey as error:
        raise InputError(f"{path}: {suggestion(error, root)}") from None
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def load_config(path: str | Path, survey_given: bool = False) -> Config:
    """Read and check the configuration file of one run. With a survey given, it need name no scans. Not collective."""

    def single(table: dict[str, Any]) -> type[Config]:
        if "channels" in table:
            raise InputError("channels: this is a joint configuration, where that of one run is needed")
        return Config

    return load_toml(path, single, survey_given)


def load_any_config(path: str | Path) -> Config | JointConfig:
    """The same for a file that may instead list channels."""
    return load_toml(path, lambda table: JointConfig if "channels" in table else Config)  # type: ignore[return-value]
