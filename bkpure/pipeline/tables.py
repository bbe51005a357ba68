"""The tables of a run's configuration (docs/configuration.md). Each dataclass is one TOML table."""

from dataclasses import dataclass, field, fields, replace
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
from ..grids.grid import RaDecGrid, check_nside
from ..grids.lattice import CUBIC
from ..observation.coverage import SMOOTHING_DEG
from ..observation.row_choice import CARRIED, RowChoice
from ..purification.eigen import Eigenvectors
from ..purification.method import PurifierMethod
from ..scans.instrument import BeamMismatch
from ..scans.strategy import ScanStrategy
from ..settings import unkeyed
from ..sky.bandpass import Bandpass, BandpassFile, check_frequency
from ..sky.beams import BeamFile
from ..sky.harmonics import MAX_NSIDE
from ..sky.map_files import MapFile
from ..sky.tables import SpectraFile
from ..sky.templates import MODES
from .observed import ObservedMap
from .schema import build, part_class

MAX_REALISATIONS = 100_000
MAX_BUNDLES = 8
Mask = Literal["inverse-variance"] | MapFile


def within(name: str, value: float | None, low: float, high: float = np.inf, above: bool = False) -> None:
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
        within("scans.simulate.lensing_amplitude", self.lensing_amplitude, 0, 100)
        within("scans.simulate.r", self.r, 0)
        within("scans.simulate.noise_uk", self.noise_uk, 0)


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
    sample: int | None = None
    cuts: Path | None = None

    def __post_init__(self) -> None:
        within("scans.sample_rate_hz", self.sample_rate_hz, 0, above=True)
        within("scans.sample", self.sample, 2)
        for key in ("sample", "cuts"):
            if getattr(self, key) and not (self.files or self.simulate):
                raise InputError(f"scans.{key}: needs scans, and this gives a ready-made matrix")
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
    bandpass: BandpassFile | None = unkeyed(None)
    frequency_ghz: float | None = unkeyed(None)

    def __post_init__(self) -> None:
        if self.bandpass and self.frequency_ghz is not None:
            raise InputError("sky.frequency_ghz: sky.bandpass takes its place")
        if self.frequency_ghz is not None:
            check_frequency("sky.frequency_ghz", self.frequency_ghz)
        check_nside("sky.nside", self.nside, MAX_NSIDE)
        within("sky.beam_fwhm_arcmin", self.beam_fwhm_arcmin, 0, 3600)


def read_band(table: Any) -> Bandpass | None:
    """That of a table with the keys bandpass and frequency_ghz, if it sets either. Not collective."""
    if table.bandpass:
        return table.bandpass.read()
    return Bandpass.at(table.frequency_ghz) if table.frequency_ghz else None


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
        within("map.smoothing_deg", self.smoothing_deg, 0, 30)
        within("map.arcmin", self.arcmin, 1, 1200)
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
        within("purifier.basis_deg", self.basis_deg, 0.02, 30)
        within("purifier.lmax", self.lmax, 2, MAX_LMAX)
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
        within("simulations.lensing_amplitude", self.lensing_amplitude, 0, 100)
        within("simulations.count", self.count, 0, MAX_REALISATIONS)
        if self.count == 1:
            raise InputError("simulations.count: 1 must be at least 2; or 0, for errors from the matrices alone")
        for key in ("lensed", "mismatch") if self.count == 0 else ():
            if getattr(self, key):
                raise InputError(f"simulations.{key}: needs simulations, and simulations.count is 0")
        within("simulations.lensed", self.lensed, 0, MAX_REALISATIONS)
        within("simulations.seed", self.seed, 0)
        within("simulations.lmax", self.lmax, 2, MAX_LMAX)
        within("simulations.per_pass", self.per_pass, 1, 1024)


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
            within(f"noise.{name}", getattr(self, name), 0, above=True)
        for name in ("knee_sum_hz", "knee_diff_hz"):
            within(f"noise.{name}", getattr(self, name), 0)
        within("noise.slope", self.slope, 0, 6)


@dataclass(frozen=True)
class Bundle:
    """A `map` from the user's own map-maker, the `scans` behind it, and its hits or `weights` if they are at hand."""

    scans: Path | tuple[Path, ...]
    map: MapFile
    weights: MapFile | None = None


@dataclass(frozen=True)
class SpectraTable:
    bins: tuple[float, ...] | None = None
    purify_e: bool = False
    maps: tuple[ObservedMap, ...] = ()
    estimators: tuple[Estimator, ...] = ()
    optimal: bool = False
    bundles: int | tuple[Bundle, ...] = 1
    check: bool = True
    compare: bool = True
    errors: Literal["auto", "matrices", "simulations"] = "auto"
    e_factor: Literal["auto"] | float = "auto"

    def __post_init__(self) -> None:
        if self.bins is not None and (len(self.bins) < 2 or self.bins[0] < 2 or (np.diff(self.bins) <= 0).any()):
            raise InputError(f"spectra.bins: {list(self.bins)} must be two or more rising edges in l, from 2 up")
        within("spectra.bundles", self.n_bundle, 1 if isinstance(self.bundles, int) else 2, MAX_BUNDLES)
        within("spectra.e_factor", None if self.e_factor == "auto" else self.e_factor, 1, 1e6)
        if self.estimators and not self.compare:
            raise InputError("spectra.estimators: are there to be compared, and spectra.compare is false")
        within("spectra.bins", self.bins[-1] if self.bins else None, 2, MAX_LMAX)

    @property
    def n_bundle(self) -> int:
        return self.bundles if isinstance(self.bundles, int) else len(self.bundles)

    @property
    def given_bundles(self) -> tuple[Bundle, ...]:
        """Those that come with the user's own maps."""
        return () if isinstance(self.bundles, int) else self.bundles

    @property
    def fitted_estimator(self) -> str:
        return "optimal" if self.optimal else "matrix"


@dataclass(frozen=True)
class WindowsTable:
    method: Literal["exact", "probed", "montecarlo"] = "exact"
    realisations: int = 100
    lmax: int | None = None
    covariances: tuple[Literal["scalar", "tensor"], ...] = ("scalar", "tensor")
    probes: int | None = None

    def __post_init__(self) -> None:
        within("windows.probes", self.probes, 1)
        if self.probes and self.method != "probed":
            raise InputError('windows.probes: applies only with windows.method = "probed"')
        within("windows.realisations", self.realisations, 2, MAX_REALISATIONS)
        within("windows.lmax", self.lmax, 2, MAX_LMAX)


@dataclass(frozen=True)
class RunTable:
    checkpoint_minutes: float = 30.0
    progress_seconds: float = 30.0
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        within("run.checkpoint_minutes", self.checkpoint_minutes, 0)
        within("run.progress_seconds", self.progress_seconds, 0)
        within("run.memory_gb", self.memory_gb, 0, above=True)
