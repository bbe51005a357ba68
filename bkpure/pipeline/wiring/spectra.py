"""The stages that measure a run's band powers, and that gather its figures."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from ...errors import InputError
from ...grids.grid import RaDecGrid
from ...runner.stage import Given, Stage
from ...simulations.channels import ChannelSkies
from ...simulations.skies import SkyKind, SkyModel
from ...sky.spectra import Spectra
from ...spectra.probes import default_probes
from ..stages.errors import ErrorsStage, NoisyView
from ..stages.figures import FiguresStage
from ..stages.map_checks import MapChecksStage
from ..stages.recorded import Checked, OwnNoise, Recorded
from ..stages.sampling import SamplingStage
from ..stages.simulations import (
    LeakageStage,
    ModelNoiseStage,
    SignFlipStage,
)
from ..stages.spectra import SpectraStage
from ..stages.views import Estimation, OwnPart, View
from ..stages.windows import MonteCarloWindows, SummedWindows, WindowsStage
from .weights import WeightWiring


class SpectraWiring(WeightWiring):
    @cached_property
    def _all_estimators(self) -> Estimation:
        table = self.config.spectra
        return Estimation(
            purifier=self.purifier,
            bins=self.inputs.bins.tolist(),
            purify_e=table.purify_e,
            estimators=table.estimators,
            optimal=self.optimal if table.optimal else None,
            temperature=self.config.measures_t,
            sources=self._sources,
            rows=Given(lambda: self.rows),
        )

    def one_estimator(self, name: str) -> Estimation:
        """The estimator "optimal" or "matrix" alone, in E and B."""
        table = self.config.spectra
        return Estimation(
            purifier=self.purifier if name == "matrix" else None,
            bins=self.inputs.bins.tolist(),
            purify_e=table.purify_e and name == "matrix",
            optimal=self.optimal if name == "optimal" else None,
            only=name,
            temperature=False,
            sources=self._sources,
            rows=Given(lambda: self.rows),
        )

    @property
    def estimation(self) -> Estimation:
        """That of the run's own results."""
        table = self.config.spectra
        return self._all_estimators if table.compare else self.one_estimator(table.fitted_estimator)

    def view(self, estimation: Estimation) -> View:
        return View(
            estimation=estimation,
            lmax=self.inputs.window_lmax,
            sky=self.config.simulation_kind,
            matrix=self.matrix,
            beam=self.beam,
            window=self.sampling_window,
        )

    @property
    def probes(self) -> int | None:
        """In each band; or None, for exact sums."""
        table = self.config.windows
        if table.method != "probed":
            return None
        return table.probes or default_probes(flat=isinstance(self.inputs.grid, RaDecGrid))

    def summed_windows(self, covariances: Sequence[SkyKind]) -> SummedWindows:
        sky = self.config.sky
        return SummedWindows(
            method="probed" if self.probes else "exact",
            probes=self.probes,
            covariances=sorted(covariances),
            spectra=Given(lambda: self.inputs.spectra, lambda: [sky.unlensed, sky.tensor]),
        )

    @property
    def noise_shape_matrix(self) -> Stage | None:
        """The stage that makes N, if any of the run's maps has noise."""
        return self.noise_covariance if self.inputs.noise_kind != "none" or self.config.spectra.maps else None

    @cached_property
    def sampling(self) -> SamplingStage:
        inputs = self.inputs
        sample = inputs.scans.sample
        if sample is None:
            raise InputError("sampling: needs scans.sample, with fewer tracks than the survey has")
        lmax = inputs.window_lmax
        # A bundle is measured only through its cross-spectra.
        of_bundle = self.one_estimator(self.config.spectra.fitted_estimator)
        return SamplingStage(
            scans=self._scan_pass,
            estimation=of_bundle if inputs.share.whole else self.estimation,
            skies=Given(
                lambda: SkyModel(inputs.beam(lmax), 0, None, **inputs.spectra),
                lambda: [self.beam, lmax, self.sky_spectra],
            ),
            sample=Given(lambda: sample),
        )

    def _own_noise(self, from_matrices: bool, simulated: bool) -> OwnNoise:
        """With its model as N, as simulations, or as both."""
        kind = self.inputs.noise_kind
        if kind == "none":
            return OwnNoise()
        model = self.noise if kind == "model" else self.noise_shape
        noise = OwnNoise(
            simulated=model if simulated and isinstance(model, ModelNoiseStage) else None,
            covariance=self.noise_covariance if from_matrices else None,
            depth_nk_deg=self.inputs.noise_depth if from_matrices else None,
        )
        if isinstance(self.noise, SignFlipStage):
            return replace(
                noise,
                flips=self.noise,
                flip_simulations=self.flip_simulations,
                flipped_estimates=self._flipped_estimates,
            )
        return noise

    def check_noise_of_maps(self) -> None:
        if self.inputs.noise_kind == "none" and any(each.noise == "configured" for each in self.config.spectra.maps):
            raise InputError('spectra.maps.noise: "configured" needs noise simulations, and this run has none')

    def recorded(self, from_matrices: bool, simulated: bool, most_maps: int | None = None) -> Recorded:
        """For errors from the matrices, from simulations, or from both; with at most so many of the user's maps."""
        self.check_noise_of_maps()
        maps = self.config.spectra.maps[:most_maps]
        noise_maps = self.noise_maps[:most_maps]
        noise = [files or source.noise for source, files in zip(maps, noise_maps, strict=True)]
        return Recorded(
            map=self.map if self.inputs.has_data else None,
            maps=Given(lambda: maps, lambda: [[source.file.name, source] for source in maps]),
            noise_maps=Given(lambda: noise_maps, lambda: noise),
            noise=self._own_noise(from_matrices, simulated),
            sampling=self.sampling if self.inputs.scans.sample else None,
        )

    @cached_property
    def map_checks(self) -> MapChecksStage:
        optimal = self.config.spectra.optimal
        recorded = self.recorded(from_matrices=False, simulated=False)
        configured = any(each.noise == "configured" for each in self.config.spectra.maps)
        return MapChecksStage(
            **vars(self._source_view),
            weights=self.optimal if optimal else self.purifier,
            covariance=self.sky_covariance if optimal else self.covariance,
            bins=self.inputs.bins.tolist(),
            map=recorded.map,
            maps=recorded.maps,
            noise_maps=recorded.noise_maps,
            noise=self.noise if configured and self.config.simulations.count else None,
        )

    @property
    def checked(self) -> Checked:
        if not self.config.simulations.count:
            return Checked()
        direct = self.simulations if self.config.simulation_kind == "timestream" else None
        return Checked(simulations=direct, matrix_simulations=self.matrix_simulations)

    @cached_property
    def own_skies(self) -> Given[ChannelSkies]:
        """The sky with r = 0 of a run that stands alone."""
        inputs = self.inputs
        table = self.config.simulations
        return Given(
            lambda: ChannelSkies(inputs.lensed, inputs.window_lmax, table.seed),
            lambda: [self.sky_spectra, table.seed, table.lensing_amplitude],
        )

    @property
    def tensor(self) -> Given[Spectra]:
        return Given(lambda: self.inputs.spectra["tensor"], lambda: self.config.sky.tensor)

    @cached_property
    def windows(self) -> WindowsStage:
        table = self.config.windows
        method: SummedWindows | MonteCarloWindows = self.summed_windows(table.covariances)
        if table.method == "montecarlo":
            method = MonteCarloWindows(realisations=table.realisations, seed=self.config.simulations.seed)
        return WindowsStage(views=OwnPart(self.view(self.estimation)), method=method)

    @cached_property
    def errors(self) -> ErrorsStage:
        optimal = self.config.spectra.optimal
        return ErrorsStage(
            views=OwnPart(NoisyView(view=self.view(self.estimation), noise=self.noise_shape_matrix)),
            skies=self.own_skies,
            tensor=self.tensor,
            probes=self.probes,
            observed=self.sky_covariance if optimal else None,
            lensing_amplitude=self.config.simulations.lensing_amplitude,
        )

    @property
    def _leakage(self) -> LeakageStage | None:
        """It is for the comparison of estimators."""
        return self.leakage if self.config.spectra.compare and self.checked.simulations else None

    @cached_property
    def spectra(self) -> SpectraStage:
        from_matrices = self.inputs.errors_from_matrices
        simulated = self.config.measures_t or not from_matrices
        theory = self.inputs.theory
        return SpectraStage(
            estimation=self.estimation,
            windows=self.windows,
            theory=Given(lambda: theory, lambda: [self.sky_spectra, theory.lensing_amplitude, theory.simulated_r]),
            recorded=self.recorded(from_matrices, simulated),
            checked=self.checked,
            errors=self.errors if from_matrices else None,
            lensing_simulations=self.lensing_simulations if simulated else None,
            leakage=self._leakage,
        )

    @cached_property
    def figures(self) -> FiguresStage:
        compare = self.config.spectra.compare
        checked = self.checked
        purifier = self.estimation.purifier
        # The purifier's key and the simulations' cover what these depend on.
        covered = bool(purifier and checked.matrix_simulations and compare)
        return FiguresStage(
            obsmat=self.obsmat,
            purifier=purifier,
            matrix_simulations=checked.matrix_simulations if compare else None,
            maps=self.config.spectra.maps[:1],
            map=self.map if self.inputs.has_data else None,
            simulations=checked.simulations if compare else None,
            leakage=self._leakage,
            shown=None
            if covered
            else Given(lambda: None, lambda: [self.runner.key(self.covariance), self.sky_spectra]),
            covariance=Given(lambda: self.covariance),
            spectra=self.sky_spectra,
        )
