"""A configuration's chain of stages: each is built when it is needed and missing, out of date or damaged."""

import logging
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..errors import DamagedProduct, InputError
from ..grids.fits import read_map
from ..io.checkpoint import Checkpoint
from ..io.product import Product, open_product
from ..observation.coverage import Coverage
from ..observation.footprint import Footprint, Tiling
from ..observation.observation import Observation
from ..obsmat.coadd import coadded_layout
from ..obsmat.matrix import ObservationMatrix
from ..obsmat.toast import toast_layout
from ..parallel.comm import Comm, on_root
from ..parallel.progress import Control
from ..purification.purifier import MODES, Mode, Purifier
from ..sky.map_files import MapFile
from ..spectra.results import Results
from . import outputs, preflight
from .config import Config, load_config
from .costs import Sizes
from .digests import digest
from .figure_stage import FIGURES
from .inputs import Inputs
from .matrix_stages import COVARIANCE, OBSMAT, PURIFIER
from .plan import Machine
from .scan_stages import FOOTPRINT, MAP, write_simulated_scans
from .schema import plain
from .simulation_stages import LEAKAGE, MATRIX_SIMULATIONS, NOISE, SIMULATIONS
from .spectra_stages import SPECTRA, WINDOWS
from .split_stage import SPLITS
from .workspace import Workspace

log = logging.getLogger("bkpure")
_IN_ORDER = (
    FOOTPRINT, MAP, OBSMAT, SPLITS, COVARIANCE, PURIFIER, SIMULATIONS, NOISE, LEAKAGE, MATRIX_SIMULATIONS, SPECTRA,
    WINDOWS, FIGURES,
)  # fmt: skip
STAGES = {stage.name: stage for stage in _IN_ORDER}


class Pipeline:
    """The stages of the configuration file at `path`, on the ranks of `comm`. Every method is collective.

    Use it in a `with` block, whose end frees the output folder for other jobs.
    """

    def __init__(self, path: str | Path, comm: Comm, control: Control | None = None) -> None:
        self.path, self.comm = Path(path), comm
        self.config: Config = on_root(comm, lambda: load_config(path))
        self.control = control or Control()
        self.control.checkpoint_seconds = 60 * self.config.run.checkpoint_minutes
        self.control.progress_seconds = self.config.run.progress_seconds
        self.inputs: Inputs = Inputs(self.config, comm)
        self.workspace = Workspace(self.config.output, comm)
        self.machine = Machine.of(comm, self.config.run.memory_gb)
        self._settings: dict[str, dict[str, Any]] = {}
        self._products: dict[str, Product | None] = {}
        self._scans_written = not (self.config.scans.simulate and self.config.scans.files)

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, *_: Any) -> None:
        self.workspace.unlock()

    @property
    def described(self) -> dict[str, Any]:
        """The whole configuration, defaults included, for provenance."""
        return plain(self.config, Path(os.path.abspath(self.path)).parent)

    def settings(self, stage: str) -> dict[str, Any]:
        if stage not in self._settings:
            self._settings[stage] = STAGES[stage].settings(self)
        return self._settings[stage]

    def key(self, stage: str) -> str:
        return digest([stage, self.settings(stage)])

    def file(self, stage: str) -> Path:
        return self.config.output / f"{stage}.h5"

    def checkpoint(self, stage: str, part: str = "") -> Checkpoint:
        return Checkpoint(self.config.output / f"{stage}{part}.checkpoint", self.key(stage))

    def _examine(self, stage: str) -> Product | None:
        if not on_root(self.comm, self.file(stage).exists):
            return None
        try:
            product = open_product(self.file(stage), stage, self.comm)
            if product.header.get("key") == self.key(stage):
                product.verify(self.comm)
                if check := STAGES[stage].check:
                    check(self)
                return product
            before, now = product.header.get("settings", {}), self.settings(stage)
            changed = [name for name in now if digest(before.get(name)) != digest(now[name])]
            log.info("%s: out of date, since this changed: %s", stage, ", ".join(changed))
        except DamagedProduct as error:
            log.warning("%s; it will be built again", error)
        return None

    def current(self, stage: str) -> Product | None:
        """A stage's product, if it is there, whole and made from the present settings and input."""
        if stage not in self._products:
            self._products[stage] = self._examine(stage)
        return self._products[stage]

    def closure(self, *targets: str, pending: bool = False) -> list[str]:
        """In order, the stages behind these targets; with `pending`, just those that must be built for them."""
        needed, queue = set(), list(targets)
        while queue:
            if (stage := queue.pop()) not in needed and not (pending and self.current(stage)):
                needed.add(stage)
                queue += STAGES[stage].needs(self)
        return [stage for stage in STAGES if stage in needed]

    def _make(self, stage: str) -> None:
        self.control.stop_if_asked(self.comm)
        header = {"key": self.key(stage), "settings": self.settings(stage), "config": self.described}
        with self.workspace.measuring(stage, self.key(stage)):
            STAGES[stage].make(self, self.file(stage), header)
        self._products[stage] = open_product(self.file(stage), stage, self.comm)

    def build(self, *targets: str) -> None:
        """Bring these stages up to date, after checking that their input is good and that they fit."""
        if unknown := [stage for stage in targets if stage not in STAGES]:
            raise InputError(f"{unknown[0]!r} is none of the stages {', '.join(STAGES)}")
        if not self._scans_written:
            write_simulated_scans(self)
            self._scans_written = True
        if not self.closure(*targets, pending=True):
            return
        if not self.workspace.locked:
            self.workspace.lock()
            # Another job may have finished a stage since it was examined.
            self._products = {stage: product for stage, product in self._products.items() if product}
        pending = self.closure(*targets, pending=True)
        for stage in pending:
            self.key(stage)
        if self.config.has_scans and self.current("footprint") is None:
            self._make("footprint")
        if pending := [stage for stage in pending if stage != "footprint"]:
            preflight.check(self, pending, self.sizes(), self.machine)
        for stage in pending:
            self._make(stage)

    def product(self, stage: str) -> Product:
        self.build(stage)
        product = self.current(stage)
        assert product is not None
        return product

    @cached_property
    def footprint(self) -> Footprint:
        product = self.product("footprint")
        return Footprint.restored(product.header, product.arrays)

    @cached_property
    def observation(self) -> Observation:
        return self.inputs.observation(self.footprint)

    @cached_property
    def _layout(self) -> tuple[Coverage, Tiling]:
        scans = self.config.scans
        if self.config.has_scans:
            return self.footprint.coverage, self.footprint.tiling
        if product := self.current("obsmat"):
            return Coverage.restored(product.header, product.arrays), Tiling.restored(product.header, product.arrays)
        return (
            toast_layout(scans.toast_matrix, self.comm)
            if scans.toast_matrix
            else coadded_layout(scans.coadd or (), self.comm)
        )

    @property
    def plain_coverage(self) -> Coverage:
        return self._layout[0]

    @property
    def tiling(self) -> Tiling:
        return self._layout[1]

    @cached_property
    def coverage(self) -> Coverage:
        """The weights, with the configured apodization."""
        return self.inputs.apodized(self.plain_coverage)

    def sizes(self) -> Sizes:
        scans = (self.footprint, self.inputs.survey) if self.config.has_scans else (None, None)
        return preflight.sizes(self, self.coverage, self.tiling, *scans)

    def read_observed(self, source: MapFile) -> tuple[Array, Array]:
        """A map file as an apodized compact map, apodizing it only if it says that it is not; and its whole T."""
        coverage = self.coverage

        def read() -> tuple[Array, Array]:
            whole, apodized = read_map(source, coverage.grid)
            coverage.require_complete(whole, source.file)
            maps, t = coverage.compact(whole), whole[0]
            if not apodized and coverage.apodization is not None:
                maps = coverage.apodize(maps)
                t[coverage.pixels] *= coverage.z[:, 0]
            return maps, t

        return on_root(self.comm, read)

    def load_matrix(self) -> ObservationMatrix:
        """R, with the configured apodization."""
        return replace(ObservationMatrix.restored(self.product("obsmat"), self.comm), coverage=self.coverage)

    def load_purifier(self, modes: tuple[Mode, ...] = MODES) -> Purifier:
        return Purifier.restored(self.product("purifier"), self.comm, modes)

    def results(self) -> Results:
        """The windows and band powers."""
        self.build("spectra", "windows")
        spectra = self.product("spectra")
        return Results.restored(self.product("windows").arrays, spectra.arrays, spectra.header["data"])

    @property
    def targets(self) -> list[str]:
        """What `run` builds."""
        return ["spectra", "windows", "figures", *(["splits"] if self.config.splits.by else [])]

    def run(self) -> dict[str, Any]:
        """The whole chain, with its maps, band powers and report; return the summary."""
        self.build(*self.targets)
        outputs.write_pure_maps(self)
        outputs.write_summary(self)
        outputs.write_report(self)
        return outputs.write_summary(self)
