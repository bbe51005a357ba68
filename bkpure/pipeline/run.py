"""One output folder's stages, with the checks that come before any of them is built."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from ..io.product import Product
from ..observation.coverage import Coverage
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm
from ..parallel.progress import Control
from ..parallel.resources import Machine
from ..runner.runner import Runner
from ..runner.stage import Stage
from . import preflight
from .config import Config
from .costs import Sizes
from .inputs import Inputs, Share
from .wiring import STAGES, Wiring

log = logging.getLogger("bkpure")


class Run:
    """A configuration as it is run: the user's own, a bundle's or a channel's. Methods are collective."""

    def __init__(
        self, config: Config, described: dict[str, Any], comm: Comm, control: Control, share: Share | None = None
    ) -> None:
        self.config, self.described, self.comm, self.control = config, described, comm, control
        self.control.checkpoint_seconds = 60 * config.run.checkpoint_minutes
        self.control.progress_seconds = config.run.progress_seconds
        self.runner = Runner(config.output, comm, control, {"config": described})
        self.workspace = self.runner.workspace
        self.inputs = Inputs(config, self.runner, share or Share())
        with self.runner.noting():
            self.wiring = Wiring(config, self.inputs, self.runner)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.inputs.close()
        self.workspace.unlock()

    @property
    def _measured(self) -> list[str]:
        """The stages behind the summary."""
        nulls = ["null_tests"] if self.config.splits.by and self.inputs.has_data else []
        return ["spectra", "windows", *(["errors"] if self.config.spectra.optimal else []), *nulls]

    @property
    def targets(self) -> list[str]:
        """The stages that `run` builds, with all that they need."""
        return [*self._measured, "figures", *(["splits"] if self.config.splits.by else [])]

    def closure(self, *targets: str, pending: bool = False) -> list[str]:
        """In order, the stages behind these targets; with `pending`, just those that must be built for them."""
        needed = {stage.name for stage in self.runner.closure(map(self.wiring.stage, targets), pending)}
        return [name for name in STAGES if name in needed]

    def machine(self) -> Machine:
        return Machine.of(self.comm, self.config.run.memory_gb)

    def sizes(self) -> Sizes:
        footprint = self.wiring.first_pass if self.config.has_scans else None
        survey = self.inputs.survey if self.config.has_scans else None
        return preflight.sizes(self.inputs, self.wiring.rows, self.wiring.tiling, footprint, survey)

    def _prepare(self, stages: list[Stage]) -> list[Stage]:
        """The sizes come from the footprint, which is built first. All else waits until it is known to fit."""
        stages = sorted(stages, key=lambda stage: STAGES.index(stage.name))
        names = [stage.name for stage in stages if stage.name != "footprint"]
        if names:
            preflight.check(self.inputs, names, self.sizes(), self.machine())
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

    def stored_matrix(self) -> ObservationMatrix:
        """The product obsmat of a run on pixels, with the configured apodization."""
        return replace(ObservationMatrix.restored(self.product("obsmat"), self.comm), coverage=self.coverage)

    def on_pixels(self) -> "Run":
        """The same analysis without the smooth basis."""
        config = self.config
        log.info("this needs R on the map's pixels, which is kept in %s", config.output / "pixels")
        config = replace(config, output=config.output / "pixels", purifier=replace(config.purifier, basis_deg=None))
        return Run(config, self.described, self.comm, self.control)
