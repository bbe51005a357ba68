"""The configuration file (docs/configuration.md). Each dataclass is one TOML table."""

import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..covariance.observed import MAX_LMAX
from ..errors import InputError
from ..estimators.estimator import Estimator
from ..exchange.cmbjl import CmbjlMatrix
from ..exchange.toast_files import ToastMatrix
from ..filters.settings import Filters
from ..filters.step import FilterStep
from ..grids.fits import read_geometry
from ..grids.grid import CarGrid, Grid, HealpixGrid, RaDecGrid, check_nside
from ..grids.lattice import CUBIC
from ..io.text import read_text
from ..observation.coverage import SMOOTHING_DEG
from ..observation.row_choice import CARRIED, RowChoice
from ..observation.splits import Splits
from ..purification.eigen import Eigenvectors
from ..purification.method import PurifierMethod
from ..scans.instrument import BeamMismatch
from ..scans.strategy import ScanStrategy
from ..settings import unkeyed
from ..sky.bandpass import check_frequency
from ..sky.beams import BeamFile
from ..sky.foregrounds import Foregrounds
from ..sky.harmonics import MAX_NSIDE
from ..sky.map_files import MapFile
from ..sky.tables import SpectraFile
from ..sky.templates import MODES
from .observed import ObservedMap
from .plugins import import_plugins
from .schema import Section, UnknownKey, build, part_class, suggestion

VERSION = 1
MAX_REALISATIONS = 100_000
MAX_BUNDLES = 8
Mask = Literal["inverse-variance"] | MapFile


def _within(name: str, value: float | None, low: float, high: float = np.inf, above: bool = False) -> None:
    if value is not None and (not low <= value <= high or (above and value == low)):
        upper = "" if high == np.inf else f" and at most the limit of {high:g}"
        raise InputError(f"{name}: {value} must be {'above' if above else 'at least'} {low:g}{upper}")


@dataclass(frozen=True)
class SimulatedScans(ScanStrategy):
    timestreams: bool = False
    r: float = 0.0
    noise_uk: float = 0.0
    mismatch: BeamMismatch = field(default_factory=BeamMismatch)
    lensing_amplitude: float | None = unkeyed(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        _within("scans.simulate.lensing_amplitude", self.lensing_amplitude, 0, 100)
        _within("scans.simulate.r", self.r, 0)
        _within("scans.simulate.noise_uk", self.noise_uk, 0)


@dataclass(frozen=True)
class ScansTable:
    files: Path | tuple[Path, ...] | None = None
    simulate: SimulatedScans | None = None
    toast_matrix: ToastMatrix | tuple[ToastMatrix, ...] | None = None
    coadd: tuple[Path, ...] | None = None
    unit: Literal["K", "mK", "uK"] | None = None
    check: bool = True
    sample_rate_hz: float | None = None
    cmbjl_matrix: CmbjlMatrix | None = None

    def __post_init__(self) -> None:
        _within("scans.sample_rate_hz", self.sample_rate_hz, 0, above=True)
        if sum(map(bool, (self.files or self.simulate, self.toast_matrix, self.cmbjl_matrix, self.coadd))) != 1:
            raise InputError(
                "scans: needs one source: files, a [scans.simulate] table, toast_matrix, cmbjl_matrix or coadd"
            )
        if self.unit and (self.simulate or not self.files):
            raise InputError("scans.unit: applies only to the timestreams in your own scanset files")
        if self.simulate and self.files and (not isinstance(self.files, Path) or self.files.name.count("*") != 1):
            raise InputError('scans.files: beside [scans.simulate] it must be one pattern such as "scans/*.h5"')


@dataclass(frozen=True)
class SkyTable:
    nside: int = 512
    beam_fwhm_arcmin: float = 31.0
    beam: BeamFile | None = None
    interpolation: Literal["nearest", "bilinear"] = "nearest"
    unlensed: SpectraFile | None = None
    lensed: SpectraFile | None = None
    tensor: SpectraFile | None = None

    def __post_init__(self) -> None:
        check_nside("sky.nside", self.nside, MAX_NSIDE)
        _within("sky.beam_fwhm_arcmin", self.beam_fwhm_arcmin, 0, 3600)


@dataclass(frozen=True)
class MapTable:
    grid: Literal["radec", "healpix", "car"] = "radec"
    nside: int | None = None
    ra: tuple[float, float] = RaDecGrid.ra
    dec: tuple[float, float] = RaDecGrid.dec
    shape: tuple[int, int] = RaDecGrid.shape
    apodization: Literal["none"] | Mask | tuple[Mask, ...] = "inverse-variance"
    smoothing_deg: float = SMOOTHING_DEG
    polconv: Literal["COSMO", "IAU"] = "COSMO"
    geometry: Path | None = None
    arcmin: float | None = None

    @classmethod
    def from_table(cls, table: dict[str, Any], folder: Path) -> "MapTable":
        for key in ("nside", "ra", "dec", "shape", "grid", "arcmin") if "geometry" in table else ():
            if key in table and table[key] not in ("radec", "car"):
                raise InputError(f"map.{key}: map.geometry takes its place")
        whole_sky = {"dec": [-90, 90]} if "arcmin" in table else {}
        return build(cls, whole_sky | table, folder, "map.")

    def __post_init__(self) -> None:
        _within("map.smoothing_deg", self.smoothing_deg, 0, 30)
        _within("map.arcmin", self.arcmin, 1, 1200)
        if (self.grid == "car") != bool(self.arcmin) and not self.geometry:
            raise InputError('map.arcmin: goes with map.grid = "car", which needs either it or map.geometry')
        if self.nside is not None and self.grid != "healpix":
            raise InputError('map.nside: applies only with map.grid = "healpix"')

    @property
    def masks(self) -> tuple[Mask, ...]:
        if isinstance(self.apodization, tuple):
            return self.apodization
        return () if self.apodization == "none" else (self.apodization,)


@dataclass(frozen=True)
class FiltersTable:
    poly_order: Literal[False] | int = 3
    ground: bool = True
    ground_bin_deg: float | None = None
    deproject: Literal[False] | tuple[str, ...] | None = None
    template: Literal["simulated"] | MapFile | None = None
    chain: tuple[FilterStep, ...] | None = None
    thin_arcmin: float | None = None

    @classmethod
    def from_table(cls, table: dict[str, Any], folder: Path) -> "FiltersTable":
        for key in ("poly_order", "ground", "ground_bin_deg") if "chain" in table else ():
            if table.get(key, False) is not False:
                raise InputError(f"filters.{key}: filters.chain takes its place; make it a step of the chain")
        return build(cls, table, folder, "filters.")

    def __post_init__(self) -> None:
        if self.filters.deproject and self.template is None:
            raise InputError("filters.template: missing, and filters.deproject needs a temperature map")

    @property
    def filters(self) -> Filters:
        modes = (MODES[:3] if self.template else ()) if self.deproject is None else self.deproject or ()
        bin_deg = self.ground_bin_deg if self.ground else None
        return Filters(self.poly_order, self.ground, bin_deg, modes, self.chain, self.thin_arcmin)


@dataclass(frozen=True)
class PurifierTable:
    method: PurifierMethod = field(default_factory=Eigenvectors)
    lmax: int = 700
    basis_deg: float | None = None
    spline_degree: int = CUBIC

    @classmethod
    def from_table(cls, table: dict[str, Any], folder: Path) -> "PurifierTable":
        """The method's keys stand beside its name. Those of the eigenvectors are allowed with any method."""
        chosen = part_class(PurifierMethod, table.get("method", "eigen"), "purifier.method")
        spare = {item.name for item in fields(Eigenvectors)} - {item.name for item in fields(chosen)}
        build(Eigenvectors, {key: table[key] for key in spare & set(table)}, folder, "purifier.")
        own: dict[str, Any] = {key: table[key] for key in ("lmax", "basis_deg", "spline_degree") if key in table}
        keys = {key: value for key, value in table.items() if key not in {"method", *own, *spare}}
        return replace(build(cls, own, folder, "purifier."), method=build(chosen, keys, folder, "purifier."))

    def __post_init__(self) -> None:
        _within("purifier.basis_deg", self.basis_deg, 0.02, 30)
        _within("purifier.lmax", self.lmax, 2, MAX_LMAX)
        if self.spline_degree not in CARRIED:
            raise InputError(f"purifier.spline_degree: {self.spline_degree} must be one of {list(CARRIED)}")

    @property
    def rows(self) -> RowChoice:
        return RowChoice(self.basis_deg, self.spline_degree)


@dataclass(frozen=True)
class SimulationsTable:
    kind: Literal["timestream", "matrix"] | None = None
    count: int = 100
    lensed: int = 0
    seed: int = 0
    lmax: int | None = None
    temperature: Literal["simulated"] | MapFile | None = None
    deproject_by_direction: bool = True
    mismatch: BeamMismatch = field(default_factory=BeamMismatch)
    per_pass: int = 32
    lensing_amplitude: float = 1.0

    def __post_init__(self) -> None:
        _within("simulations.lensing_amplitude", self.lensing_amplitude, 0, 100)
        _within("simulations.count", self.count, 2, MAX_REALISATIONS)
        _within("simulations.lensed", self.lensed, 0, MAX_REALISATIONS)
        _within("simulations.seed", self.seed, 0)
        _within("simulations.lmax", self.lmax, 2, MAX_LMAX)
        _within("simulations.per_pass", self.per_pass, 1, 1024)


@dataclass(frozen=True)
class NoiseTable:
    kind: Literal["auto", "model", "signflip", "none"] = "auto"
    depth_nk_deg: float | None = None
    knee_sum_hz: float = 0.0
    knee_diff_hz: float = 0.0
    slope: float = 1.0
    sample_rate_hz: float | None = None
    hits: MapFile | None = None

    def __post_init__(self) -> None:
        for name in ("depth_nk_deg", "sample_rate_hz"):
            _within(f"noise.{name}", getattr(self, name), 0, above=True)
        for name in ("knee_sum_hz", "knee_diff_hz"):
            _within(f"noise.{name}", getattr(self, name), 0)
        _within("noise.slope", self.slope, 0, 6)


@dataclass(frozen=True)
class SpectraTable:
    bins: tuple[float, ...] | None = None
    purify_e: bool = False
    maps: tuple[ObservedMap, ...] = ()
    estimators: tuple[Estimator, ...] = ()
    optimal: bool = False
    bundles: int = 1
    check: bool = True

    def __post_init__(self) -> None:
        if self.bins is not None and (len(self.bins) < 2 or self.bins[0] < 2 or (np.diff(self.bins) <= 0).any()):
            raise InputError(f"spectra.bins: {list(self.bins)} must be two or more rising edges in l, from 2 up")
        _within("spectra.bundles", self.bundles, 1, MAX_BUNDLES)
        _within("spectra.bins", self.bins[-1] if self.bins else None, 2, MAX_LMAX)


@dataclass(frozen=True)
class WindowsTable:
    method: Literal["exact", "montecarlo"] = "exact"
    realisations: int = 100
    lmax: int | None = None
    covariances: tuple[Literal["scalar", "tensor"], ...] = ("scalar", "tensor")

    def __post_init__(self) -> None:
        _within("windows.realisations", self.realisations, 2, MAX_REALISATIONS)
        _within("windows.lmax", self.lmax, 2, MAX_LMAX)


@dataclass(frozen=True)
class RunTable:
    checkpoint_minutes: float = 30.0
    progress_seconds: float = 30.0
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        _within("run.checkpoint_minutes", self.checkpoint_minutes, 0)
        _within("run.progress_seconds", self.progress_seconds, 0)
        _within("run.memory_gb", self.memory_gb, 0, above=True)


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

    def __post_init__(self) -> None:
        self.grid.describe()
        if self.simulations.kind == "timestream" and not self.has_scans:
            raise InputError('simulations.kind: "timestream" needs scans, and [scans] gives a ready-made matrix')
        if self.noise.kind in ("model", "signflip") and not self.has_scans:
            raise InputError(f'noise.kind: "{self.noise.kind}" needs scans, and [scans] gives a ready-made matrix')
        if self.noise.hits and self.has_scans:
            raise InputError("noise.hits: is for a ready-made matrix; scans give the exact covariance of their noise")
        if self.spectra.bundles > 1 and (self.spectra.maps or not self.has_scans):
            raise InputError(
                "spectra.bundles: needs scans, and no spectra.maps; those are crossed with each other anyway"
            )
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
    def simulation_kind(self) -> str:
        return self.simulations.kind or ("timestream" if self.has_scans else "matrix")


@dataclass(frozen=True)
class ChannelTable:
    name: str
    config: Path
    bandpass: Path | None = None
    frequency_ghz: float | None = None
    foreground: MapFile | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][\w.+-]*", self.name, re.ASCII):
            raise InputError(
                f"channels.name: {self.name!r} must be letters, digits and _ . + -, as exported files need"
            )
        if (self.bandpass is None) == (self.frequency_ghz is None):
            raise InputError(f"channels: {self.name} needs either a bandpass or a frequency_ghz")
        if self.frequency_ghz is not None:
            check_frequency(f"channels.frequency_ghz: {self.name}", self.frequency_ghz)


@dataclass(frozen=True)
class JointConfig:
    output: Path
    channels: tuple[ChannelTable, ...]
    version: int = VERSION
    foregrounds: Foregrounds = field(default_factory=Foregrounds)

    def __post_init__(self) -> None:
        if not self.channels:
            raise InputError("channels: needs at least one")
        for key in ("name", "config"):
            values = [str(getattr(channel, key)) for channel in self.channels]
            for twice in (value for value in values if values.count(value) > 1):
                raise InputError(f"channels.{key}: {twice} is listed more than once")
        if len({channel.foreground is None for channel in self.channels}) > 1:
            raise InputError("channels.foreground: give a map for every channel, or for none")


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


def _load(path: str | Path, choose: Callable[[dict[str, Any]], type[Section]]) -> Section:
    text, root = read_text(path, legacy=True), None
    try:
        table = _parse(text)
        if not str(table).isascii():
            # A legacy code page does no harm in comments, but in a value it would be a guess.
            read_text(path)
        if isinstance(table.get("version"), int) and table["version"] > VERSION:
            raise InputError(f"version: {table['version']} is newer than {VERSION}; upgrade bkpure to read it")
        folder, root = Path(path).absolute().parent, choose(table)
        import_plugins(table.get("plugins", []), folder)
        return build(root, table, folder)
    except RecursionError:
        raise InputError(f"{path}: its arrays or tables are nested too deeply") from None
    except UnknownKey as error:
        raise InputError(f"{path}: {suggestion(error, root)}") from None
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def load_config(path: str | Path) -> Config:
    """Read and check the configuration file of one run. Not collective."""

    def single(table: dict[str, Any]) -> type[Config]:
        if "channels" in table:
            raise InputError("channels: this is a joint configuration, where that of one run is needed")
        return Config

    return _load(path, single)


def load_any_config(path: str | Path) -> Config | JointConfig:
    """The same for a file that may instead list channels."""
    return _load(path, lambda table: JointConfig if "channels" in table else Config)  # type: ignore[return-value]
