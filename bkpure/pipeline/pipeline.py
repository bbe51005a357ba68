"""The analysis that a configuration describes, as the commands and the API use it."""

import copy
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import plausibility
from ..io.product import Product
from ..observation.coverage import Coverage
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, private, together
from ..parallel.progress import Control
from ..parallel.resources import Machine
from ..purification.method import MODES, Mode
from ..purification.purifier import Purifier
from ..runner.runner import Runner
from ..runner.stage import Stage
from ..spectra.results import Results
from . import outputs, preflight
from .config import Config, load_config
from .costs import Sizes
from .inputs import Inputs
from .schema import plain
from .wiring import STAGES, Wiring

log = logging.getLogger("bkpure")


class Pipeline:
    """The stages of a configuration file, each built when it is needed. Every method is collective.

    Use it in a `with` block, whose end frees the output folder for other jobs.

    Parameters
    ----------
    path
        The TOML configuration (docs/configuration.md).
    comm
        The MPI communicator.
    """

    def __init__(self, path: str | Path, comm: Comm, control: Control | None = None) -> None:
        self.path, self.comm = Path(path), private(comm)
        # Every rank reads the file, since that also imports its plugins.
        with together(self.comm):
            config = load_config(path)
        self._start(config, control or Control())

    def _start(self, config: Config, control: Control) -> None:
        self.config, self.control = config, control
        self.control.checkpoint_seconds = 60 * self.config.run.checkpoint_minutes
        self.control.progress_seconds = self.config.run.progress_seconds
        self.described = plain(self.config, Path(os.path.abspath(self.path)).parent)
        self.runner = Runner(self.config.output, self.comm, self.control, {"config": self.described})
        self.workspace = self.runner.workspace
        self.inputs = Inputs(self.config, self.runner)
        self.wiring = Wiring(self.config, self.inputs, self.runner)

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, *_: Any) -> None:
        self.inputs.close()
        self.workspace.unlock()

    @property
    def targets(self) -> list[str]:
        """What `run` builds."""
        return ["spectra", "windows", "figures", *(["splits"] if self.config.splits.by else [])]

    def closure(self, *targets: str, pending: bool = False) -> list[str]:
        """In order, the stages behind these targets; with `pending`, just those that must be built for them."""
        needed = {stage.name for stage in self.runner.closure(map(self.wiring.stage, targets), pending)}
        return [name for name in STAGES if name in needed]

    def machine(self) -> Machine:
        return Machine.of(self.comm, self.config.run.memory_gb)

    def sizes(self) -> Sizes:
        footprint = self.wiring.first_pass if self.config.has_scans else None
        survey = self.inputs.survey if self.config.has_scans else None
        return preflight.sizes(self.inputs, self.coverage, self.wiring.basis, self.wiring.tiling, footprint, survey)

    def _prepare(self, stages: list[Stage]) -> list[Stage]:
        """The sizes come from the footprint, which is built first. All else waits until it is known to fit."""
        stages = sorted(stages, key=lambda stage: STAGES.index(stage.name))
        names = [stage.name for stage in stages if stage.name != "footprint"]
        if names:
            preflight.check(self.inputs, names, self.sizes(), self.machine())
        return stages

    def build(self, *targets: str) -> None:
        """Bring stages up to date, after checking that their input is good and that they fit in memory and on disk.

        Parameters
        ----------
        *targets
            Their names (docs/commands.md).
        """
        self.runner.build([self.wiring.stage(name) for name in targets], self._prepare)

    def product(self, stage: str) -> Product:
        self.build(stage)
        return self.runner.product(self.wiring.stage(stage))

    @property
    def coverage(self) -> Coverage:
        """The observed pixels and their weights, with the configured apodization."""
        return self.wiring.coverage

    def load_matrix(self) -> ObservationMatrix:
        """R on the map's pixels, with the configured apodization. It is built if need be.

        A run on a smooth basis has no such matrix, so there it is built in the subfolder `pixels`.
        """
        if self.config.purifier.basis_deg:
            with self.on_pixels() as job:
                return job.load_matrix()
        return replace(ObservationMatrix.restored(self.product("obsmat"), self.comm), coverage=self.coverage)

    def on_pixels(self) -> "Pipeline":
        """The same analysis without the smooth basis."""
        config, job = self.config, copy.copy(self)
        log.info("this needs R on the map's pixels, which is kept in %s", config.output / "pixels")
        job._start(
            replace(config, output=config.output / "pixels", purifier=replace(config.purifier, basis_deg=None)),
            self.control,
        )
        return job

    def load_purifier(self, modes: tuple[Mode, ...] = MODES) -> Purifier:
        """The purifier. It is built if need be.

        Parameters
        ----------
        modes
            "E", "B" or both. One alone takes half the memory.
        """
        return Purifier.restored(self.product("purifier"), self.comm, modes, self.wiring.basis)

    def results(self) -> Results:
        """The windows and band powers. They are built if need be."""
        self.build("spectra", "windows")
        spectra = self.product("spectra")
        return Results.restored(self.product("windows").arrays, spectra.arrays, spectra.header)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        results, has_scans = self.results(), self.config.has_scans
        noise = None
        if "noise" in results.raw:
            noise = {"kind": self.inputs.noise_kind, "depth_nk_deg": self.product("noise").header["depth_nk_deg"]}
        used = {*self.closure(*self.targets), "simulate", "report"}
        facts = outputs.RunFacts(
            ranks=self.comm.size,
            simulations=self.config.simulation_kind,
            purifier=self.product("purifier").header["purifier"],
            n_observed=(self.wiring.basis.rows if self.wiring.basis else self.coverage).n_observed,
            area_deg2=float(
                self.coverage.grid.areas(self.coverage.pixels) @ self.coverage.polarized * np.degrees(1) ** 2
            ),
            matrix_entries=int(self.wiring.tiling.entries.sum()),
            noise=noise,
            scans=self._scan_facts() if has_scans else None,
            costs={stage: cost for stage, cost in self.workspace.costs().items() if stage in used},
        )
        return outputs.summary(results, self.inputs.spectra["tensor"], facts)

    def _scan_facts(self) -> dict[str, Any]:
        facts = {"simulated": bool(self.config.scans.simulate), "pair_scansets": self.inputs.survey.n_pair_scansets}
        return facts | self.wiring.first_pass.counts

    def write_summary(self) -> dict[str, Any]:
        """Write summary.json and bandpowers.txt, and return the summary."""
        summary, results = self.summary(), self.results()
        plausibility.warn_of_cut_windows(results.windows.window("normal"))
        for warning in results.warnings():
            plausibility.log.warning("%s", warning)
        self.workspace.lock()
        outputs.write_summary(self.config.output, summary, results, self.comm)
        return summary

    def write_report(self) -> None:
        """Write report.html and purification.png. The ranks share the drawing."""
        from ..report.content import Sources
        from ..report.page import write_page

        self.build("spectra", "windows", "figures")
        self.workspace.lock()
        beam = self.inputs.beam(self.inputs.window_lmax)
        figures = self.product("figures")
        sources = Sources(
            str(self.path), self.described, self.summary(), self.results(), figures, self.inputs.spectra, beam
        )
        with self.workspace.measuring("report", figures.header["key"]):
            write_page(self.config.output, sources, self.comm)

    def run(self) -> dict[str, Any]:
        """Build the whole chain, and write its maps, band powers and report to the output folder.

        Returns
        -------
        dict
            The contents of summary.json (docs/formats.md).
        """
        self.build(*self.targets)
        self.workspace.lock()
        outputs.write_pure_maps(self.config.output, self.product("figures"), self.config.map.polconv, self.comm)
        outputs.write_summary(self.config.output, self.summary(), self.results(), self.comm)
        self.write_report()
        return self.write_summary()
