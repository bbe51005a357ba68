"""The stages that simulate maps: of skies, of noise, and of the null tests."""

from dataclasses import replace
from functools import cached_property

from ...errors import InputError
from ...runner.stage import Given
from ...simulations.signal import Mismatch
from ...simulations.skies import SkyKind
from ...sky.spectra import Spectra
from ..stages.depth import DepthStage
from ..stages.null_tests import NullTestsStage
from ..stages.simulations import (
    FlipSimulationsStage,
    LeakageStage,
    LensingSimulationsStage,
    MatrixSimulationsStage,
    ModelNoiseStage,
    NoiseShapeStage,
    SignFlipStage,
    SimulationsStage,
    Skies,
)
from .scans import ScanWiring

FEWEST_FLIPS = 32
"""The sign flips and the null tests need about so many realisations, however few the check of R does."""


class SimulationWiring(ScanWiring):
    @property
    def _by_direction(self) -> bool:
        return self.config.simulations.deproject_by_direction and bool(self._filters.deproject)

    @property
    def _n_realisations(self) -> int:
        """Of the sign flips and the null tests."""
        count = self.config.simulations.count
        return max(count, FEWEST_FLIPS) if self.config.only_matrices else count

    @cached_property
    def _skies(self) -> Skies:
        table = self.config.simulations
        return Skies(
            seed=table.seed,
            lmax=self.inputs.simulation_lmax,
            beam=self.beam,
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
        if not table.count:
            raise InputError("simulations.count: is 0, so there are no simulations to make")
        counts: dict[SkyKind, int] = {"scalar": table.count, "tensor": table.count, "lensed": table.lensed}
        return {kind: count for kind, count in counts.items() if count}

    @cached_property
    def _mismatch(self) -> Given[Mismatch | None]:
        """It leaks the simulations' own temperature sky if they share one, else the template's."""
        table = self.config.simulations
        template = self.config.filters.template
        if not table.mismatch:
            return Given(lambda: None)
        if self.inputs.scans.survey.demodulated:
            raise InputError("simulations.mismatch: is that of a pair's beams, and the scansets have single detectors")
        leaking = table.temperature or template or "simulated"
        temperature = self._temperature(leaking)
        fwhm = self.config.sky.beam_fwhm_arcmin
        # The skies' own key covers a temperature that they share.
        keyed = template if table.temperature else leaking
        return Given(
            lambda: Mismatch(table.mismatch, table.seed, fwhm, temperature.value),  # type: ignore[arg-type]
            lambda: [table.mismatch, fwhm, self.inputs.temperature_identity(keyed)],
        )

    @cached_property
    def simulations(self) -> SimulationsStage:
        return SimulationsStage(
            scans=self._scan_pass,
            deproject_by_direction=self._by_direction,
            skies=self._skies,
            counts=self._counts,
            mismatch=self._mismatch,
            with_t=self.config.measures_t,
            per_pass=self.config.simulations.per_pass,
        )

    def _model_noise(self, stage: type[ModelNoiseStage]) -> ModelNoiseStage:
        table = self.config.simulations
        return stage(
            scans=self._scan_pass,
            deproject_by_direction=self._by_direction,
            seed=table.seed + self.inputs.share.noise_seed,
            count=table.count,
            spectrum=self.inputs.noise_spectrum,
            depth_nk_deg=self.inputs.noise_depth,
            per_pass=table.per_pass,
        )

    @cached_property
    def noise(self) -> ModelNoiseStage | SignFlipStage:
        if self.inputs.noise_kind == "model":
            return self._model_noise(ModelNoiseStage)
        if not self.inputs.has_data or len(self.inputs.scans.whole.headers) < 2:
            raise InputError('noise.kind: "signflip" needs two or more scansets, with the timestreams sum and diff')
        table = self.config.simulations
        return SignFlipStage(
            scans=self._scan_pass,
            seed=table.seed + self.inputs.share.noise_seed,
            count=self._n_realisations,
            timestreams=self._timestreams,
            per_pass=table.per_pass,
        )

    @cached_property
    def noise_shape(self) -> ModelNoiseStage:
        # The flips are deprojected as the data are, with both scan directions together.
        return replace(self._model_noise(NoiseShapeStage), deproject_by_direction=False)

    @property
    def _estimates_flips(self) -> bool:
        """Whether the sky is taken out of the sign flips. That needs the covariance that the optimal weights invert."""
        return self.inputs.noise_kind == "signflip" and self.config.spectra.optimal

    @cached_property
    def flip_simulations(self) -> FlipSimulationsStage:
        table = self.config.simulations
        return FlipSimulationsStage(
            scans=self._scan_pass,
            skies=self._lensed_skies if table.mismatch else self._free_skies,
            flip_seed=table.seed + self.inputs.share.noise_seed,
            n_flip=self._n_realisations,
            noise=self.inputs.noise_spectrum if self._estimates_flips else None,
            mismatch=self._mismatch,
            with_t=self.config.measures_t,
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
        config = self.config
        table = config.simulations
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
    def depth(self) -> DepthStage:
        flipped = self.inputs.noise_kind == "signflip"
        return DepthStage(
            covariance=self.noise_covariance,
            bins=self.inputs.bins.tolist(),
            map=self.map if flipped else None,
            flips=self.noise if flipped and isinstance(self.noise, SignFlipStage) else None,
            flip_simulations=self.flip_simulations if flipped else None,
            noise_maps=None if flipped else self._first_noise_maps,
            rows=Given(lambda: self.rows),
        )

    @cached_property
    def null_tests(self) -> NullTestsStage:
        if not (self.config.splits.by and self.inputs.has_data):
            raise InputError("null_tests: needs splits.by, and scansets with timestreams")
        table = self.config.simulations
        return NullTestsStage(
            scans=self._recorded_pass,
            timestreams=self._timestreams,
            splits=self._splits,
            apodized=Given(lambda: self.inputs.apodized, lambda: [self.inputs.masks, self.config.map.smoothing_deg]),
            skies=self._lensed_skies if table.mismatch else self._free_skies,
            mismatch=self._mismatch,
            count=self._n_realisations,
            spectrum=None if self.inputs.noise_kind == "none" else self.inputs.noise_spectrum,
            depth_nk_deg=None if self.inputs.noise_kind == "signflip" else self.inputs.noise_depth,
            level=self.depth if self.inputs.noise_kind == "signflip" else None,
            bins=self.inputs.bins.tolist(),
            per_pass=table.per_pass,
        )
