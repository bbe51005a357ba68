"""The stages that make the purifier and the optimal weights."""

from dataclasses import fields
from functools import cached_property
from typing import Any

from ...errors import InputError, warn
from ...parallel.resources import Machine
from ...runner.stage import Given
from ..stages.depth import DepthStage, MeasuredModel, OptimalDepthStage
from ..stages.flipped_estimates import FlippedEstimatesStage
from ..stages.optimal import MapModel, OptimalStage, SkyCovarianceStage
from ..stages.purifiers import CovarianceStage, PurifierStage
from ..stages.sources import SourcesStage, SourceView
from .simulations import SimulationWiring


class WeightWiring(SimulationWiring):
    @cached_property
    def covariance(self) -> CovarianceStage:
        return CovarianceStage(
            matrix=self.matrix, beam=self.beam, lmax=self.inputs.source.within_sky(self.config.purifier.lmax)
        )

    @cached_property
    def sky_covariance(self) -> SkyCovarianceStage:
        return SkyCovarianceStage(
            matrix=self.matrix,
            beam=self.beam,
            lmax=max(self.inputs.window_lmax, min(self.covariance.lmax, self.inputs.beam_lmax)),
            spectra=self.sky_spectra,
            ell_range=self.inputs.bins[[0, -1]].tolist(),
            sky=self.config.simulation_kind,
            window=self.sampling_window,
        )

    @cached_property
    def sources(self) -> SourcesStage:
        if not self.config.sources:
            raise InputError("sources: needs a catalogue or a mask")
        return SourcesStage(**vars(self._source_view), table=self.config.sources)

    @property
    def _source_view(self) -> SourceView:
        return SourceView(
            matrix=self.matrix,
            beam=self.beam,
            lmax=self.inputs.source.within_sky(self.inputs.beam_lmax),
            sky=self.config.simulation_kind,
            window=self.sampling_window,
        )

    @property
    def _sources(self) -> SourcesStage | None:
        return self.sources if self.config.sources else None

    def _stated_depth(self) -> float | None:
        """That for which weights are made, where no data show it."""
        config = self.config
        if config.noise.kind == "none":
            return config.noise.depth_nk_deg or 0.0
        depth = self.inputs.noise_depth
        if not (config.has_scans or config.noise.depth_nk_deg):
            warn(
                "depth-assumed",
                "noise.depth_nk_deg: not set, and there are no noise maps, so the weights are made for the paper's "
                f"{depth:g} nK deg; set it, or noise in spectra.maps",
            )
        return depth

    @property
    def _measures_depth(self) -> bool:
        """The level of N is that of the map whose r is estimated: the timestreams', or else the user's own."""
        by_noise_maps = not self.inputs.has_data and not self.config.noise.depth_nk_deg and self._first_noise_maps.value
        return bool(by_noise_maps) or self.inputs.noise_kind == "signflip"

    def _model_at(self, measured: DepthStage | None) -> MapModel:
        common: dict[str, Any] = {
            "sky": self.sky_covariance,
            "noise": self.noise_covariance,
            "bins": self.inputs.bins.tolist(),
            "lensing_amplitude": self.config.simulations.lensing_amplitude,
        }
        if measured:
            depth = Given(lambda: self.runner.product(measured).header["depth_nk_deg"])
            return MeasuredModel(**common, depth_nk_deg=depth, measured=measured)
        stated = self._stated_depth()
        return MapModel(**common, depth_nk_deg=Given(lambda: stated, lambda: stated))

    @cached_property
    def _model(self) -> MapModel:
        return self._model_at(self.depth if self._measures_depth else None)

    @cached_property
    def flipped_estimates(self) -> FlippedEstimatesStage:
        if not self._estimates_flips:
            raise InputError("flipped_estimates: needs sign flips, and spectra.optimal = true")
        return FlippedEstimatesStage(
            scans=self._scan_pass,
            map=self.map,
            simulations=self.flip_simulations,
            model=self._model,
            matrix=self.matrix,
        )

    @property
    def _flipped_estimates(self) -> FlippedEstimatesStage | None:
        return self.flipped_estimates if self._estimates_flips else None

    @cached_property
    def optimal_depth(self) -> OptimalDepthStage:
        settings = {field.name: getattr(self.depth, field.name) for field in fields(self.depth)}
        settings["flipped_estimates"] = self._flipped_estimates
        return OptimalDepthStage(**settings, first=self._model, matrix=self.matrix, sources=self._sources)

    @cached_property
    def purifier(self) -> PurifierStage:
        table = self.config.purifier
        return PurifierStage(
            covariance=self.covariance,
            method=table.method,
            lmax=table.lmax if table.method.kind == "eigen" else None,
            model=self._model if table.method.needs_forecast else None,
            sources=self._sources,
            machine=Given(lambda: Machine.of(self.runner.comm, self.config.run.memory_gb)),
        )

    @cached_property
    def optimal(self) -> OptimalStage:
        model = self._model_at(self.optimal_depth) if self._measures_depth else self._model
        return OptimalStage(
            model=model, matrix=self.matrix, e_factor=self.config.spectra.e_factor, sources=self._sources
        )
