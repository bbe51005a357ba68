"""The analysis that a configuration describes, as the commands and the API use it."""

import os
import re
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..inference.likelihood import REstimate, estimate_r
from ..io.product import Product
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, on_root, private, together
from ..parallel.progress import Control
from ..purification.method import MODES, Mode
from ..purification.purifier import Purifier
from ..runner.stage import Given
from ..simulations.channels import ChannelSkies
from ..spectra.band_powers import BandPowers, Channel
from ..spectra.null_tests import NullTest, null_tests
from ..spectra.results import Results
from . import outputs
from .config import load_config
from .crossed import cross_spectra
from .run import Run
from .schema import plain
from .stages.cross import stored_band_powers
from .stored import results_of


class Pipeline(Run):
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
        self.path, comm = Path(path), private(comm)
        # Every rank reads the file, since that also imports its plugins.
        with together(comm):
            config = load_config(path)
        super().__init__(config, plain(config, Path(os.path.abspath(path)).parent), comm, control or Control())

    def load_matrix(self) -> ObservationMatrix:
        """R on the map's pixels, with the configured apodization. It is built if need be.

        A run on a smooth basis has no such matrix, so there it is built in the subfolder `pixels`.
        """
        if self.config.purifier.basis_deg:
            with self.on_pixels() as run:
                return run.stored_matrix()
        return self.stored_matrix()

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
        names = [name for name in self._measured if name != "null_tests"]
        self.build(*names)
        spectra, windows, *errors = map(self.product, names)
        return results_of(spectra, windows, errors[0] if errors else None)

    @cached_property
    def _bundles(self) -> Product:
        inputs, table = self.inputs, self.config.simulations
        skies = Given(
            lambda: ChannelSkies(inputs.lensed, inputs.window_lmax, table.seed),
            lambda: [self.wiring.sky_spectra, table.seed, table.lensing_amplitude],
        )
        return cross_spectra([self], self.runner, skies)

    def band_powers(self) -> BandPowers:
        """The EE, EB and BB from which r is estimated, with their windows and covariance. They are built if need be.

        They are the cross-spectra of the bundles if there are any, and else those that `Results.measured` chooses.
        """
        name = re.sub(r"[^\w.+-]", "_", self.path.stem, flags=re.ASCII)
        channels = [Channel(name, None, self.inputs.beam(self.inputs.window_lmax))]
        if self.config.spectra.bundles > 1:
            return stored_band_powers(self._bundles, channels)
        return replace(self.results().measured(), channels=channels)

    def estimate_r(self) -> REstimate:
        """The fit of r to the BB of `band_powers`. Any foreground counts as r."""
        fit = partial(estimate_r, self.band_powers(), None, self.inputs.lensed, self.inputs.spectra["tensor"])
        return on_root(self.comm, fit)

    def null_tests(self) -> list[NullTest]:
        """EE, BB and EB of each split's difference map, against simulations. They are built if need be."""
        return null_tests(self.product("null_tests").arrays)

    @cached_property
    def _findings(self) -> outputs.Findings:
        self.build(*self._measured)
        results, keys = self.results(), {}
        if self.config.spectra.bundles > 1:
            keys["cross_spectra"] = self._bundles.header["key"]
        with self.runner.noting():
            powers = outputs.attempted(self.band_powers)
            estimate = outputs.attempted(self.estimate_r) if powers else None
            tests = self.null_tests() if "null_tests" in self._measured else []
            outputs.warn_of(results, estimate, tests)
        warnings = self.runner.warnings(map(self.wiring.stage, self.targets), keys)
        return outputs.Findings(results, powers, estimate, tests, warnings)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        results, has_scans = self._findings.results, self.config.has_scans
        noise = None
        if "noise" in results.raw:
            noise = {"kind": self.inputs.noise_kind, "depth_nk_deg": self.product("noise").header["depth_nk_deg"]}
        used = {*self.closure(*self.targets), "simulate", "report"}
        used |= {"cross_spectra"} if self.config.spectra.bundles > 1 else set()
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
            optimal=self.product("optimal").header if self.config.spectra.optimal else None,
            scans=self._scan_facts() if has_scans else None,
            costs={stage: cost for stage, cost in self.workspace.costs().items() if stage in used},
        )
        return outputs.summary(self._findings, self.inputs.spectra["tensor"], facts)

    def _scan_facts(self) -> dict[str, Any]:
        facts = {"simulated": bool(self.config.scans.simulate), "pair_scansets": self.inputs.survey.n_pair_scansets}
        return facts | self.wiring.first_pass.counts

    def write_summary(self) -> dict[str, Any]:
        """Write summary.json and bandpowers.txt, and return the summary."""
        summary, findings = self.summary(), self._findings
        tables = {"bandpowers.txt": findings.results.table(), "bundle_bandpowers.txt": ""}
        if findings.powers and self.config.spectra.bundles > 1:
            tables["bundle_bandpowers.txt"] = findings.powers.table()
        self.workspace.lock()
        outputs.write_summary(self.config.output, summary, tables, self.comm)
        return summary

    def write_report(self) -> None:
        """Write report.html and purification.png. The ranks share the drawing."""
        from ..report.content import Sources, page
        from ..report.page import write_page

        self.build(*self._measured, "figures")
        self.workspace.lock()
        findings, figures = self._findings, self.product("figures")
        sources = Sources(
            str(self.path), self.described, self.summary(), findings.results, figures,
            self.inputs.spectra | {"lensed": self.inputs.lensed}, self.inputs.beam(self.inputs.window_lmax),
            findings.powers, findings.estimate,
        )  # fmt: skip
        with self.workspace.measuring("report", figures.header["key"]):
            write_page(self.config.output, partial(page, sources), self.comm)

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
        self.write_summary()
        self.write_report()
        return self.write_summary()
