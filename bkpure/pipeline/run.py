"""One output folder's stages, with the checks that come before any of them is built."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ..io.product import Product
from ..observation.coverage import Coverage
from ..observation.splits import Splits
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm
from ..parallel.progress import Control
from ..parallel.resources import Machine
from ..runner.runner import Runner
from ..runner.stage import Stage
from ..simulations.noise import white_depth
from . import preflight
from .config import Config
from .inputs import Inputs, Share
from .observed import BundleMap
from .stages.sizes import Sizes
from .wiring import STAGES, Wiring

log = logging.getLogger("bkpure")
SEED_STEP = 1_000_003
"""Between the seeds of channels; and its square between those of bundles. None then shares its noise with another."""


class VariantRunner(Runner):
    """The products of a variant of the run `base`. Those that the two have in common are the base's, in its folder."""

    def __init__(self, folder: Path, provenance: dict[str, Any], base: "Run") -> None:
        super().__init__(folder, base.comm, base.control, provenance)
        self.base = base

    def _shared(self, stage: Stage) -> Stage | None:
        """The base's stage of this name, if it has the same key."""
        same = self.base.wiring.stage(stage.name)
        return same if self.base.runner.key(same) == self.key(stage) else None

    def current(self, stage: Stage) -> Product | None:
        if same := self._shared(stage):
            return self.base.runner.current(same)
        return super().current(stage)

    def build(
        self, targets: list[Stage], prepare: Callable[[list[Stage]], list[Stage]] = lambda stages: stages
    ) -> None:
        if shared := [stage.name for stage in self.closure(targets, pending=True) if self._shared(stage)]:
            self.base.build(*shared)
        super().build(targets, prepare)

    def warnings(self, targets: Iterable[Stage], keys: Mapping[str, str] | None = None) -> list[str]:
        stages = self.closure(targets)
        of_base = self.base.runner.warnings(filter(None, map(self._shared, stages)))
        return list(dict.fromkeys(of_base + super().warnings(stages, keys)))


class Run:
    """A configuration as it is run: the user's own, a bundle's or a channel's. Methods are collective.

    A run that is a variant of a `base` keeps in its own folder only the products that differ.
    """

    def __init__(
        self,
        config: Config,
        described: dict[str, Any],
        comm: Comm,
        control: Control,
        share: Share | None = None,
        base: "Run | None" = None,
    ) -> None:
        self.config = config
        self.described = described
        self.comm = comm
        self.control = control
        self.base = base
        control.checkpoint_seconds = 60 * config.run.checkpoint_minutes
        control.progress_seconds = config.run.progress_seconds
        if base:
            self.runner: Runner = VariantRunner(config.output, {"config": described}, base)
        else:
            self.runner = Runner(config.output, comm, control, {"config": described})
        self.workspace = self.runner.workspace
        self.inputs = Inputs(config, self.runner, share or Share())
        with self.runner.noting():
            self.wiring = Wiring(config, self.inputs, self.runner, self._bundle_matrices)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        for bundle in vars(self).get("bundles", ()):
            bundle.__exit__()
        self.inputs.scans.close()
        self.workspace.unlock()

    def _bundle(self, number: int) -> "Run":
        config = self.config
        maps: tuple[BundleMap, ...] = ()
        if config.spectra.given_bundles:
            source = config.spectra.given_bundles[number].map
            maps = (BundleMap(**vars(source), noise="configured"),)
        config = replace(
            config,
            output=config.output / "bundles" / str(number + 1),
            spectra=replace(config.spectra, bundles=1, maps=maps),
            splits=Splits(),
        )

        def shallower() -> float:
            if self.config.scans.sample or self.config.spectra.given_bundles:
                # The whole survey's footprint is not otherwise needed, and its weight gives the depth well enough.
                own, whole = (
                    sum(h.track_weights.sum() for h in each.inputs.scans.whole.headers) for each in (run, self)
                )
                return float(f"{(whole / own) ** 0.5:.5g}")
            own, whole = (white_depth(each.wiring.first_pass.coverage) for each in (run, self))
            return float(f"{own / whole:.5g}")

        noise_seed = SEED_STEP**2 * (number + 1)
        share = replace(
            self.inputs.share, whole=self.inputs, bundle=number, depth_factor=shallower, noise_seed=noise_seed
        )
        base = self.base.bundles[number] if self.base else None
        run = Run(config, self.described | {"bundle": number + 1}, self.comm, self.control, share, base)
        return run

    @cached_property
    def bundles(self) -> list["Run"]:
        """A run for each of spectra.bundles, if there are several."""
        count = self.config.spectra.n_bundle
        return [self._bundle(number) for number in range(count)] if count > 1 else []

    @property
    def _sums_bundles(self) -> bool:
        """Whether R is the sum of the bundles', so that one pass over the scans gives them all."""
        if not self.bundles or self.config.purifier.rows.holds_apodization or self.config.scans.sample:
            return False
        return self.wiring.footprint.blind_observation().adds_up(self.inputs.own_scans.bundles)

    def _bundle_matrices(self) -> Sequence[Path] | None:
        return [bundle.product("obsmat").path for bundle in self.bundles] if self._sums_bundles else None

    @property
    def measures_whole(self) -> bool:
        """Whether the map of all the scans is analysed. Beside bundles, it serves only to compare the estimators."""
        table = self.config.spectra
        return table.n_bundle == 1 or (table.compare and not table.given_bundles)

    @property
    def has_null_tests(self) -> bool:
        return bool(self.config.splits.by) and self.inputs.has_data

    @property
    def map_checks(self) -> list[str]:
        """The stage that looks over the run's maps before r is fitted, if it has any maps."""
        return ["map_checks"] if self.inputs.has_data or self.config.spectra.maps else []

    @property
    def measured(self) -> list[str]:
        """The stages behind the summary, but for those of the bundles."""
        return ["spectra", "windows", *self.map_checks] * self.measures_whole + ["null_tests"] * self.has_null_tests

    @property
    def targets(self) -> list[str]:
        """The stages that `run` builds in this folder, with all that they need."""
        comparing = self.config.spectra.compare
        return (
            self.measured + ["figures"] * self.measures_whole + ["splits"] * bool(self.config.splits.by and comparing)
        )

    def closure(self, *targets: str, pending: bool = False) -> list[str]:
        """In order, the stages behind these targets; with `pending`, just those that must be built for them."""
        needed = {stage.name for stage in self.runner.closure(map(self.wiring.stage, targets), pending)}
        return [name for name in STAGES if name in needed]

    def machine(self) -> Machine:
        return Machine.of(self.comm, self.config.run.memory_gb)

    def sizes(self) -> Sizes:
        footprint = self.wiring.first_pass if self.config.has_scans else None
        survey = self.inputs.scans.survey if self.config.has_scans else None
        return preflight.sizes(self.inputs, self.wiring.rows, self.wiring.tiling, footprint, survey)

    def _prepare(self, stages: list[Stage]) -> list[Stage]:
        """The sizes come from the footprint, which is built first. All else waits until it is known to fit."""
        stages = sorted(stages, key=lambda stage: STAGES.index(stage.name))
        if to_check := [stage for stage in stages if stage.name != "footprint"]:
            preflight.check(self.inputs, to_check, self.sizes(), self.machine())
        if any(stage.name == "obsmat" for stage in stages) and self._sums_bundles:
            # Each bundle's own pass gives its N too.
            with_noise = any(stage.name == "noise_covariance" for stage in stages)
            for bundle in self.bundles:
                bundle.build("obsmat", *["noise_covariance"] * with_noise)
        return stages

    def build_stages(self, targets: Callable[[], list[Stage]]) -> None:
        with self.runner.noting():
            self.runner.build(targets(), self._prepare)

    def build(self, *targets: str) -> None:
        """Bring stages up to date, after checking that their input is good and that they fit in memory and on disk.

        Parameters
        ----------
        *targets
            Their names (docs/commands.md).
        """
        self.build_stages(lambda: [self.wiring.stage(name) for name in targets])

    def product(self, stage: str) -> Product:
        self.build(stage)
        return self.runner.product(self.wiring.stage(stage))

    @property
    def coverage(self) -> Coverage:
        """The observed pixels and their weights, with the configured apodization."""
        return self.wiring.coverage

    def full_matrix(self) -> ObservationMatrix:
        """R on the map's pixels, with its block for T and the configured apodization.

        If the run's own R is on a smooth basis or lacks that block, this one is kept in the subfolder `pixels`.
        """
        config = self.config
        if not config.purifier.rows.holds_apodization and self.wiring.tiling.has_t:
            return replace(ObservationMatrix.restored(self.product("obsmat"), self.comm), coverage=self.coverage)
        log.info("this needs all of R on the map's pixels, which is kept in %s", config.output / "pixels")
        config = replace(
            config,
            output=config.output / "pixels",
            purifier=replace(config.purifier, basis_deg=None),
            spectra=replace(config.spectra, bundles=1),
        )
        with Run(config, self.described, self.comm, self.control, replace(self.inputs.share, with_t=True)) as run:
            return run.full_matrix()
