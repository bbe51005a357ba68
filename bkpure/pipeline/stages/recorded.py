"""What a run has of its own for the band powers: its maps, their noise, and what its timestreams hold beyond R."""

from dataclasses import dataclass, replace

from ...arrays import ratio
from ...errors import warn
from ...estimators.estimators import BB, Amplitudes, Powers
from ...parallel.comm import on_root
from ...runner.stage import Given, Reads, Stage
from ...scans.survey import Survey
from ...scans.white_level import white_level
from ...settings import added
from ...spectra.bright_sky import FlippedEstimates, FlippedSkies, flip_differences
from ...spectra.matrix_errors import MatrixErrors
from ...spectra.measure import BeyondMatrix
from ...spectra.noise import MapNoise, no_noise, noise_of_files
from ...spectra.noise_level import WEIGHTS_GOOD_TO, Differences, NoiseModel, fitted_level
from ..observed import ObservedMap
from .flipped_estimates import DATA
from .scans import MapStage
from .simulations import (
    FLIPPED_SKIES,
    RED_SKIES,
    FlipSimulationsStage,
    MatrixSimulationsStage,
    ModelNoiseStage,
    SignFlipStage,
    SimulationsStage,
)
from .views import Analyser

NOISE_MATTERS = 0.2
"""A level of noise that is not measured is checked otherwise if it is more than this share of BB."""
STAND_INS = 32
"""The white noise maps that stand in for a map's own, in a run that has fewer simulations."""


def differences_of_flips(
    analyse: Analyser, data: Amplitudes, flips: Stage, simulations: FlipSimulationsStage, estimates: Stage | None
) -> Differences:
    """`estimates` is the stage `flipped_estimates`, in a run that has it."""

    def skies(stage: Stage) -> FlippedSkies:
        red = [analyse.simulated(stage, name) for name in RED_SKIES]
        return FlippedSkies(analyse.simulated(stage, "gaussian"), red, simulations.versions)

    estimated = None
    if estimates:
        noises = [analyse.simulated(stage, "noise") for stage in (estimates, simulations)]
        estimated = FlippedEstimates(analyse.simulated(estimates, DATA), skies(estimates), *noises)
    flipped = analyse.simulated(flips, "noise")
    return flip_differences(analyse.estimators, data, flipped, skies(simulations), simulations.n_scanset, estimated)


@dataclass(frozen=True, kw_only=True)
class OwnNoise(Reads):
    """The run's noise: a model, whose level sign `flips` of the data may then fit.

    The model is `simulated`, or else is the `covariance` N at a white depth. Without a depth the weights give it. With
    neither model, the run has no noise.
    """

    simulated: ModelNoiseStage | None = added(None)
    covariance: Stage | None = added(None)
    depth_nk_deg: float | None = added(None)
    flips: SignFlipStage | None = added(None)
    flip_simulations: FlipSimulationsStage | None = added(None)
    flipped_estimates: Stage | None = added(None)

    @property
    def n_maps(self) -> int:
        """The stored maps that are analysed for it."""
        count = sum(stage.count for stage in (self.simulated, self.flips) if stage)
        if self.flip_simulations:
            count += len(self.flip_simulations.sets) * FLIPPED_SKIES * self.flip_simulations.versions
        return 2 * count if self.flipped_estimates else count

    def model(self, analyse: Analyser, matrices: MatrixErrors | None, observer: int) -> NoiseModel | None:
        if matrices and self.covariance:
            natural = analyse.job.product(self.covariance).header["depth_nk_deg"]
            return matrices.noise_model(observer, ((self.depth_nk_deg or natural) / natural) ** 2)
        if self.simulated and not matrices:
            return NoiseModel.simulated(analyse.estimators, analyse.simulated(self.simulated, "noise"))
        return None

    @staticmethod
    def _warn_unless_weights_hold(analyse: Analyser, survey: Survey) -> None:
        """For noise whose level rests on the weights. The timestreams' own white noise may vouch for those."""
        found = on_root(analyse.job.comm, lambda: white_level(survey))
        if not abs(found - 1) < WEIGHTS_GOOD_TO:
            warn(
                "flips-all-sky",
                "noise: the sign flips hold more sky than noise, so its level is taken mostly from the weights, as "
                f"inverse variances; but from sample to sample the timestreams have {found:.2g} times that variance. "
                "Set spectra.bundles, which needs no level",
            )

    def of_map(self, analyse: Analyser, model: NoiseModel | None, data: Amplitudes | None) -> MapNoise:
        estimators = analyse.estimators
        if model is None:
            return no_noise(estimators)
        if not (self.flips and self.flip_simulations and data):
            return model.as_it_is()
        differences = differences_of_flips(analyse, data, self.flips, self.flip_simulations, self.flipped_estimates)
        level = fitted_level(estimators, model, differences)
        noise = replace(model.scaled(estimators, level.factors).as_it_is(), bias_covariance=level.covariance)
        purest = list(estimators.fields)[-1]
        share = ratio(noise.bias[purest][0, BB], estimators.powers(data)[purest][0, BB]).mean()
        if level.unmeasured and share > NOISE_MATTERS:
            self._warn_unless_weights_hold(analyse, self.flip_simulations.scans.scans.value)
        return noise


@dataclass(frozen=True, kw_only=True)
class Recorded(Reads):
    """The map of the timestreams, the user's `maps` with the `noise_maps` of each, and the run's own noise.

    `sampling` is the stage that finds what a sample of the tracks leaks.
    """

    map: MapStage | None = added(None)
    maps: Given[tuple[ObservedMap, ...]]
    noise_maps: Given[list[list[ObservedMap]]]
    noise: OwnNoise
    sampling: Stage | None = added(None)

    @property
    def n_maps(self) -> int:
        """The maps that are analysed for it, with the stand-ins for their noise."""
        return 1 + self.noise.n_maps + sum(1 + STAND_INS + len(files) for files in self.noise_maps.value)

    def data(self, analyse: Analyser) -> dict[str, Amplitudes]:
        """Each map, by its label."""
        found = {"timestreams": analyse.stored(self.map, "tqu")} if self.map else {}
        for number, source in enumerate(self.maps.value, 1):
            found[f"{number}: {source.file.name}"] = analyse.files([source])
        return found

    def noises(self, analyse: Analyser, configured: MapNoise, n_sky: int, label: str = "") -> list[MapNoise | None]:
        """That of each map in turn, or None where it is not known. `configured` is the run's own."""
        found: list[MapNoise | None] = [configured] if self.map else []
        for source, files in zip(self.maps.value, self.noise_maps.value, strict=True):
            if files:
                found.append(noise_of_files(analyse.estimators, analyse.files(files), n_sky or STAND_INS, label))
            elif source.noise == "configured":
                found.append(configured)
            elif source.noise == "none":
                found.append(no_noise(analyse.estimators))
            else:
                found.append(None)
        return found

    def sampling_leak(self, analyse: Analyser) -> Powers | None:
        """The mean raw power by which the maps differ from the sample's R times the sky."""
        if self.sampling is None:
            return None
        arrays = analyse.job.product(self.sampling).arrays
        return {name: arrays[f"leak/{name}"] for name in analyse.estimators.fields}


@dataclass(frozen=True, kw_only=True)
class Checked(Reads):
    """The same skies through the timestreams and through R, where the run has both."""

    simulations: SimulationsStage | None = added(None)
    matrix_simulations: MatrixSimulationsStage | None = added(None)

    @property
    def n_maps(self) -> int:
        return sum(sum(stage.counts.values()) for stage in (self.simulations, self.matrix_simulations) if stage)

    def beyond_matrix(self, analyse: Analyser) -> BeyondMatrix | None:
        if not (self.simulations and self.matrix_simulations):
            return None
        direct, through = (analyse.simulated(stage, "scalar") for stage in (self.simulations, self.matrix_simulations))
        difference = {field: direct[field] - through[field] for field in direct}
        return BeyondMatrix(difference, intended=bool(self.simulations.mismatch.identity))
