"""The stages of one configuration: what each is given of the settings, the input and the other stages."""

import logging
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..grids.lattice import CUBIC
from ..io.checkpoint import Checkpoint
from ..observation.coverage import Coverage
from ..observation.footprint import Footprint, Tiling
from ..observation.rows import MapRows
from ..obsmat.coarse_sky import coarse_response
from ..parallel.comm import on_root
from ..parallel.resources import Machine
from ..runner.runner import Runner
from ..runner.stage import Given, Stage
from ..scans.instrument import NoiseSpectrum
from ..simulations.signal import Mismatch
from ..simulations.skies import SkyKind
from ..sky.map_files import MapFile
from ..sky.spectra import Spectra
from ..spectra.sampling import sampling_window
from .config import Config
from .inputs import Inputs
from .observed import ObservedMap
from .sources import Layout, ReadySource
from .stages.analysis import Recorded
from .stages.figures import FiguresStage
from .stages.matrices import ApodizedMatrix, ReadyMatrixStage, ScanMatrixStage, SplitsStage
from .stages.null_tests import NullTestsStage
from .stages.optimal import DiagonalNoiseStage, OptimalStage, ScanNoiseStage, SkyCovarianceStage
from .stages.purifiers import CovarianceStage, PurifierStage
from .stages.scans import FootprintStage, MapStage, ScanPass
from .stages.simulations import (
    FlipSimulationsStage,
    LeakageStage,
    LensingSimulationsStage,
    MatrixSimulationsStage,
    ModelNoiseStage,
    SignFlipStage,
    SimulationsStage,
    Skies,
)
from .stages.spectra import SpectraStage
from .stages.windows import ErrorsStage, ExactWindows, Measurement, MonteCarloWindows, WindowsStage

log = logging.getLogger("bkpure")
STAGES = (
    "footprint", "map", "obsmat", "noise_covariance", "splits", "covariance", "purifier", "simulations", "noise",
    "flip_simulations", "leakage", "matrix_simulations", "lensing_simulations", "sky_covariance", "optimal", "spectra",
    "windows", "errors", "null_tests", "figures",
)  # fmt: skip
"""In the order of building. Each is a property of `Wiring`."""


class Wiring:
    """Makes each stage when it is first asked for, so that a command reads only the input that it needs."""

    def __init__(self, config: Config, inputs: Inputs, runner: Runner) -> None:
        self.config, self.inputs, self.runner = config, inputs, runner
        sky = config.sky
        self._beam = Given(lambda: inputs.beam, lambda: sky.beam or sky.beam_fwhm_arcmin)
        self._survey = Given(lambda: inputs.survey, lambda: inputs.scans_identity[0])
        self._timestreams = Given(lambda: None, lambda: inputs.scans_identity[1])
        self._grid = Given(lambda: config.grid, config.grid.describe)
        self._filters = inputs.filters if config.has_scans else config.filters.filters
        self._template = self._temperature(config.filters.template if self._filters.deproject else None)
        self._by_direction = config.simulations.deproject_by_direction and bool(self._filters.deproject)

    def stage(self, name: str) -> Stage:
        if name not in STAGES:
            raise InputError(f"{name!r} is none of the stages {', '.join(STAGES)}")
        return getattr(self, name)

    # What several stages read

    @cached_property
    def first_pass(self) -> Footprint:
        product = self.runner.product(self.footprint)
        return Footprint.restored(product.header, product.arrays)

    @cached_property
    def layout(self) -> Layout:
        """The unapodized weights and the shape of R as its source gives it, which are known before R is built."""
        source = self.inputs.source
        if not isinstance(source, ReadySource):
            return self.first_pass.coverage, self.first_pass.tiling
        # A stored R that is still on pixels has its source's layout, and is far quicker to ask.
        product = None if source.choice.holds_apodization else self.runner.current(self.obsmat)
        if product:
            return Coverage.restored(product.header, product.arrays), Tiling.restored(product.header, product.arrays)
        return source.layout()

    @cached_property
    def coverage(self) -> Coverage:
        """With the apodization."""
        return self.inputs.apodized(self.layout[0])

    @cached_property
    def rows(self) -> MapRows:
        return self.config.purifier.rows.on(self.coverage)

    @property
    def basis(self) -> Any:
        return None if self.rows.orthonormal else self.rows

    @property
    def needs_t(self) -> bool:
        """Whether anything reads R's T block."""
        return True

    @cached_property
    def tiling(self) -> Tiling:
        """Of the stage obsmat's R."""
        tiling = self.inputs.source.stored_tiling(self.layout)
        if self.config.has_scans and not self.needs_t:
            return tiling.without_t()
        return tiling

    @cached_property
    def _stored_rows(self) -> Given[MapRows] | None:
        """R's rows, if the stored R depends on their apodization."""
        table = self.config.map
        choice = self.config.purifier.rows
        if not choice.holds_apodization:
            return None
        identity = [choice.spacing_deg, table.masks, table.smoothing_deg]
        if choice.degree != CUBIC:
            identity.append(choice.degree)
        return Given(lambda: self.rows, lambda: identity)

    def _temperature(self, source: str | MapFile | None) -> Given[Array | None]:
        return Given(
            lambda: self.inputs.temperature(source, self.layout[1].sky) if source else None,
            lambda: self.inputs.temperature_identity(source),
        )

    @cached_property
    def _scan_pass(self) -> ScanPass:
        return ScanPass(
            scans=self._survey, map=self._grid, filters=self._filters, template=self._template, footprint=self.footprint
        )

    @cached_property
    def matrix(self) -> ApodizedMatrix:
        table = self.config.map
        return ApodizedMatrix(
            obsmat=self.obsmat,
            apodization=table.masks,
            smoothing_deg=table.smoothing_deg if "inverse-variance" in table.masks else None,
            rows=Given(lambda: self.rows),
        )

    def sampling_window(self, lmax: int) -> Array:
        """The factor on B_l with which R responds to a sky as timestreams do; 1 if the simulations go through R."""
        if self.config.simulation_kind != "timestream":
            return np.ones(lmax + 1)
        window = sampling_window(self.layout[0], *self.inputs.source.sampling, lmax)
        if self.inputs.source.coarse_nside:
            window /= coarse_response(self.layout[1].sky, self.inputs.source.coarse_nside, lmax)
        return window

    @cached_property
    def _skies(self) -> Skies:
        table = self.config.simulations
        return Skies(
            seed=table.seed,
            lmax=self.inputs.simulation_lmax,
            beam=self._beam,
            spectra=self.sky_spectra,
            temperature=self._temperature(table.temperature),
            lensing_amplitude=table.lensing_amplitude if table.lensed else 1.0,
        )

    @cached_property
    def sky_spectra(self) -> Given[dict[str, Spectra]]:
        sky = self.config.sky
        return Given(lambda: self.inputs.spectra, lambda: [sky.unlensed, sky.lensed, sky.tensor])

    @property
    def _lensed_skies(self) -> Skies:
        """For stages that draw lensing's B modes whether or not there are lensed simulations."""
        return replace(self._skies, lensing_amplitude=self.config.simulations.lensing_amplitude)

    @property
    def _free_skies(self) -> Skies:
        """Those with no common temperature sky."""
        return replace(self._lensed_skies, temperature=self._temperature(None))

    @property
    def _sky_lmax(self) -> int | None:
        return self.inputs.source.within_sky(self.inputs.simulation_lmax) if self._stored_rows else None

    @property
    def _counts(self) -> dict[SkyKind, int]:
        table = self.config.simulations
        counts: dict[SkyKind, int] = {"scalar": table.count, "tensor": table.count, "lensed": table.lensed}
        return {kind: count for kind, count in counts.items() if count}

    @cached_property
    def _mismatch(self) -> Given[Mismatch | None]:
        """It leaks the simulations' own temperature sky if they share one, else the template's."""
        table, template = self.config.simulations, self.config.filters.template
        if not table.mismatch:
            return Given(lambda: None)
        if self.inputs.survey.demodulated:
            raise InputError("simulations.mismatch: is that of a pair's beams, and the scansets have single detectors")
        temperature = self._temperature(table.temperature or template or "simulated")
        fwhm = self.config.sky.beam_fwhm_arcmin
        return Given(
            lambda: Mismatch(table.mismatch, table.seed, fwhm, temperature.value),  # type: ignore[arg-type]
            lambda: [table.mismatch, fwhm, self.inputs.temperature_identity(template)],
        )

    @cached_property
    def measurement(self) -> Measurement:
        table = self.config.spectra
        return Measurement(
            purifier=self.purifier,
            bins=self.inputs.bins.tolist(),
            purify_e=table.purify_e,
            estimators=table.estimators,
            optimal=self.optimal if table.optimal else None,
        )

    @property
    def recorded(self) -> Recorded:
        return Recorded(**self._optional("noise", "flip_simulations", "map"))

    @cached_property
    def noise_maps(self) -> list[list[ObservedMap]]:
        """Those of each of spectra.maps."""
        return on_root(self.runner.comm, lambda: [source.noise_maps() for source in self.config.spectra.maps])

    def check_noise_of_maps(self) -> None:
        if self.inputs.noise_kind == "none" and any(each.noise == "configured" for each in self.config.spectra.maps):
            raise InputError('spectra.maps.noise: "configured" needs noise simulations, and this run has none')

    def _noise_beside_matrix(self) -> tuple[NoiseSpectrum, Checkpoint] | None:
        stage = self.noise_covariance if "noise_covariance" in self.runner.pending else None
        return (stage.spectrum, self.runner.job(stage).checkpoint()) if isinstance(stage, ScanNoiseStage) else None

    def _optional(self, *names: str) -> dict[str, Any]:
        """Those of these stages that this configuration has."""
        timestream = self.config.simulation_kind == "timestream"
        present = {"simulations": timestream, "leakage": timestream, "map": self.inputs.has_data}
        present |= {"noise": self.inputs.noise_kind != "none", "flip_simulations": self.inputs.noise_kind == "signflip"}
        return {name: self.stage(name) for name in names if present[name]}

    # The stages

    @cached_property
    def footprint(self) -> FootprintStage:
        filters = self._filters
        choice = self.config.purifier.rows
        return FootprintStage(
            scans=self._survey,
            map=self._grid,
            filters=Given(
                lambda: filters, lambda: self.runner.identity(filters) | {"deproject": bool(filters.deproject)}
            ),
            nside=self.inputs.source.sampling[0],
            interpolation=self.inputs.source.sampling[1],
            basis_deg=choice.spacing_deg,
            spline_degree=choice.degree if choice.lattice else CUBIC,
            check_timestreams=bool(self.config.scans.files),
        )

    @cached_property
    def map(self) -> MapStage:
        return MapStage(scans=self._scan_pass, timestreams=self._timestreams)

    @cached_property
    def obsmat(self) -> ScanMatrixStage | ReadyMatrixStage:
        scans = self.config.scans
        source = self.inputs.source
        if isinstance(source, ReadySource):
            return ReadyMatrixStage(
                toast_matrix=scans.toast_matrix,
                coadd=scans.coadd,
                cmbjl_matrix=scans.cmbjl_matrix,
                basis=self._stored_rows,
                source=Given(lambda: source),
                layout=Given(lambda: self.layout),
            )
        return ScanMatrixStage(
            footprint=self.footprint,
            filters=self._filters,
            template=self._template,
            basis=self._stored_rows,
            coarse_nside=source.coarse_nside,
            temperature=self.needs_t,
            noise=Given(self._noise_beside_matrix),
        )

    @cached_property
    def noise_covariance(self) -> ScanNoiseStage | DiagonalNoiseStage:
        config, table = self.config, self.config.map
        if isinstance(self.obsmat, ScanMatrixStage):
            spectrum = replace(self.inputs.noise_spectrum, knee_sum_hz=0.0)
            return ScanNoiseStage(
                whole=self.obsmat,
                spectrum=spectrum if spectrum.knee_diff_hz else NoiseSpectrum(),
                coverage=Given(lambda: self.coverage, lambda: [table.masks, table.smoothing_deg]),
                footprint=self.footprint,
            )
        hits = Given(lambda: self.inputs.hits(self.coverage.pixels), lambda: config.noise.hits)
        return DiagonalNoiseStage(matrix=self.matrix, hits=hits, noise_maps=self._first_noise_maps)

    @cached_property
    def _first_noise_maps(self) -> Given[list[ObservedMap]]:
        first = next(filter(None, self.noise_maps), [])
        return Given(lambda: first, lambda: first)

    @cached_property
    def sky_covariance(self) -> SkyCovarianceStage:
        return SkyCovarianceStage(
            matrix=self.matrix,
            beam=self._beam,
            lmax=max(self.inputs.window_lmax, min(self.covariance.lmax, self.inputs.beam_lmax)),
            spectra=self.sky_spectra,
            ell_range=self.inputs.bins[[0, -1]].tolist(),
            sky=self.config.simulation_kind,
            window=self.sampling_window,
        )

    @cached_property
    def optimal(self) -> OptimalStage:
        """The level of N is that of the map whose r is estimated: the timestreams', or else the user's own."""
        config, inputs = self.config, self.inputs
        depth, level = config.noise.depth_nk_deg, dict[str, Any]()
        if not inputs.has_data and depth is None and self._first_noise_maps.value:
            level["noise_maps"] = self._first_noise_maps
        elif isinstance(self._optional("noise").get("noise"), SignFlipStage):
            depth, level["flips"] = None, self.noise
        elif config.noise.kind == "none":
            depth = depth or 0.0
        else:
            depth = inputs.noise_depth
            if not (config.has_scans or config.noise.depth_nk_deg):
                log.warning(
                    "noise.depth_nk_deg: not set, and there are no noise maps, so the optimal estimator is made for "
                    "the paper's %g nK deg; set it, or noise in spectra.maps", depth,
                )  # fmt: skip
        return OptimalStage(
            purifier=self.purifier,
            sky=self.sky_covariance,
            noise=self.noise_covariance,
            bins=inputs.bins.tolist(),
            lensing_amplitude=config.simulations.lensing_amplitude,
            depth_nk_deg=depth,
            matrix=self.matrix,
            **level,
        )

    @cached_property
    def errors(self) -> ErrorsStage:
        measurement = replace(self.measurement, optimal=self.optimal)
        return ErrorsStage(measurement=measurement, sky=self.sky_covariance, noise=self.noise_covariance)

    @cached_property
    def null_tests(self) -> NullTestsStage:
        if not (self.config.splits.by and self.inputs.has_data):
            raise InputError("null_tests: needs splits.by, and scansets with timestreams")
        table, noisy = self.config.simulations, self.inputs.noise_kind != "none"
        flipped = self.spectra if self.inputs.noise_kind == "signflip" else None
        return NullTestsStage(
            scans=self._scan_pass,
            timestreams=self._timestreams,
            splits=self.config.splits,
            skies=self._lensed_skies if table.mismatch else self._free_skies,
            mismatch=self._mismatch,
            count=table.count,
            spectrum=self.inputs.noise_spectrum if noisy else None,
            depth_nk_deg=self.inputs.noise_depth,
            purifier=self.purifier,
            bins=self.inputs.bins.tolist(),
            flipped=flipped,
            flipped_key=Given(lambda: None, lambda: flipped and self.runner.key(flipped)),
            per_pass=table.per_pass,
        )

    @cached_property
    def splits(self) -> SplitsStage:
        if not self.config.splits.by or not isinstance(self.obsmat, ScanMatrixStage):
            raise InputError('splits.by: needs scans, and some of "deck", "direction", "pairs" and "time"')
        return SplitsStage(whole=self.obsmat, splits=self.config.splits, footprint=self.footprint)

    @cached_property
    def covariance(self) -> CovarianceStage:
        return CovarianceStage(
            matrix=self.matrix, beam=self._beam, lmax=self.inputs.source.within_sky(self.config.purifier.lmax)
        )

    @cached_property
    def purifier(self) -> PurifierStage:
        table = self.config.purifier
        return PurifierStage(
            covariance=self.covariance,
            method=table.method,
            lmax=table.lmax if table.method.kind == "eigen" else None,
            machine=Given(lambda: Machine.of(self.runner.comm, self.config.run.memory_gb)),
        )

    @cached_property
    def simulations(self) -> SimulationsStage:
        return SimulationsStage(
            scans=self._scan_pass,
            deproject_by_direction=self._by_direction,
            skies=self._skies,
            counts=self._counts,
            mismatch=self._mismatch,
            per_pass=self.config.simulations.per_pass,
        )

    @cached_property
    def noise(self) -> ModelNoiseStage | SignFlipStage:
        inputs, table = self.inputs, self.config.simulations
        common: dict[str, Any] = {"scans": self._scan_pass, "seed": table.seed, "count": table.count}
        if inputs.noise_kind == "model":
            model: dict[str, Any] = {"spectrum": inputs.noise_spectrum, "depth_nk_deg": inputs.noise_depth}
            return ModelNoiseStage(
                **common, **model, deproject_by_direction=self._by_direction, per_pass=table.per_pass
            )
        if not inputs.has_data or len(inputs.survey.headers) < 2:
            raise InputError('noise.kind: "signflip" needs two or more scansets, with the timestreams sum and diff')
        return SignFlipStage(**common, timestreams=self._timestreams, per_pass=table.per_pass)

    @cached_property
    def flip_simulations(self) -> FlipSimulationsStage:
        table = self.config.simulations
        return FlipSimulationsStage(
            scans=self._scan_pass,
            skies=self._lensed_skies if table.mismatch else self._free_skies,
            count=table.count,
            mismatch=self._mismatch,
            per_pass=table.per_pass,
        )

    @cached_property
    def leakage(self) -> LeakageStage:
        return LeakageStage(scans=self._scan_pass, deproject_by_direction=self._by_direction, skies=self._skies)

    @cached_property
    def matrix_simulations(self) -> MatrixSimulationsStage:
        per_pass = self.config.simulations.per_pass
        return MatrixSimulationsStage(
            obsmat=self.obsmat, skies=self._skies, counts=self._counts, sky_lmax=self._sky_lmax, per_pass=per_pass
        )

    @cached_property
    def lensing_simulations(self) -> LensingSimulationsStage:
        config, table = self.config, self.config.simulations
        kinds: list[SkyKind] = ["lensing", "gaussian"] if table.temperature else ["lensing"]
        return LensingSimulationsStage(
            obsmat=self.obsmat,
            skies=self._free_skies,
            counts=dict.fromkeys(kinds, table.count),
            sky_lmax=self._sky_lmax,
            window=self.sampling_window,
            interpolation=self.inputs.source.sampling[1] if config.simulation_kind == "timestream" else None,
            per_pass=table.per_pass,
        )

    @cached_property
    def spectra(self) -> SpectraStage:
        maps = self.config.spectra.maps
        self.check_noise_of_maps()
        noise_maps = self.noise_maps
        noise = [[each.file for each in files] or source.noise for source, files in zip(maps, noise_maps, strict=True)]
        return SpectraStage(
            measurement=self.measurement,
            matrix_simulations=self.matrix_simulations,
            lensing_simulations=self.lensing_simulations,
            maps=Given(lambda: maps, lambda: [[source.file.name, source] for source in maps]),
            noise_maps=Given(lambda: noise_maps, lambda: noise),
            recorded=self.recorded,
            **self._optional("simulations", "leakage"),
        )

    @cached_property
    def windows(self) -> WindowsStage:
        config, table = self.config, self.config.windows
        method: ExactWindows | MonteCarloWindows
        if table.method == "exact":
            spectra = Given(lambda: self.inputs.spectra, lambda: [config.sky.unlensed, config.sky.tensor])
            method = ExactWindows(covariances=sorted(table.covariances), spectra=spectra)
        else:
            method = MonteCarloWindows(realisations=table.realisations, seed=config.simulations.seed)
        return WindowsStage(
            measurement=self.measurement,
            method=method,
            lmax=self.inputs.window_lmax,
            sky=config.simulation_kind,
            matrix=self.matrix,
            window=self.sampling_window,
        )

    @cached_property
    def figures(self) -> FiguresStage:
        return FiguresStage(
            obsmat=self.obsmat,
            purifier=self.purifier,
            matrix_simulations=self.matrix_simulations,
            maps=self.config.spectra.maps[:1],
            **self._optional("map", "simulations", "leakage"),
        )
