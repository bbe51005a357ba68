"""The analysis that a configuration describes, as the commands and the API use it."""

import os
import re
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.estimate import Fit, REstimate, fit_band_powers
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, on_root, private, together
from ..parallel.progress import Control
from ..purification.method import MODES, Mode
from ..purification.purifier import Purifier
from ..scans.survey import Survey
from ..simulations.noise import white_depth
from ..spectra.band_powers import BandPowers, Channel
from ..spectra.bundle_tests import bundle_tests
from ..spectra.null_tests import NullTest, null_tests
from ..spectra.results import Results
from . import findings, outputs, season
from .config import load_config
from .crossed import Crossed, Member
from .inputs import Share
from .run import Run
from .schema import plain
from .stored import results_of
from .tables import read_band

_OPTIMAL_FACTS = ("noise_covariance", "depth_nk_deg", "e_factor", "sigma_r_bound_all_l")


class Pipeline(Run):
    """The stages of a configuration file, each built when it is needed. Every method is collective.

    Use it in a `with` block, whose end frees the output folder for other jobs.

    Parameters
    ----------
    path
        The TOML configuration (docs/configuration.md).
    comm
        The MPI communicator.
    survey, survey_key
        Scans that take the place of `scans.files`, such as those of `Survey.lazy`; and any text that changes when they
        do, since the products are kept for as long as it stays the same.
    """

    def __init__(
        self,
        path: str | Path,
        comm: Comm,
        control: Control | None = None,
        survey: Survey | None = None,
        survey_key: str = "",
    ) -> None:
        self.path = Path(path)
        comm = private(comm)
        if survey and not survey_key:
            raise InputError("survey_key: missing; without it, products of other scans would pass as up to date")
        # Every rank reads the file, since that also imports its plugins.
        with together(comm):
            config = load_config(path, survey_given=survey is not None)
        share = Share(scans=(survey, survey_key) if survey else None)
        super().__init__(config, plain(config, Path(os.path.abspath(path)).parent), comm, control or Control(), share)

    def load_matrix(self) -> ObservationMatrix:
        """R on the map's pixels, with the configured apodization. It is built if need be.

        A run on a smooth basis, or one that does not measure T, has no such matrix. There it is built in the subfolder
        `pixels`.
        """
        return self.full_matrix()

    def load_purifier(self, modes: tuple[Mode, ...] = MODES) -> Purifier:
        """The purifier. It is built if need be.

        Parameters
        ----------
        modes
            "E", "B" or both. One alone takes half the memory.
        """
        return Purifier.restored(self.product("purifier"), self.comm, modes, self.wiring.rows)

    def results(self) -> Results:
        """The windows and band powers. They are built if need be."""
        self.build("spectra", "windows")
        return results_of(self.product("spectra"), self.product("windows"))

    @cached_property
    def crossed(self) -> Crossed | None:
        """The spectra between the bundles, if there are any."""
        return Crossed([Member(self)], self.runner, self.wiring.own_skies) if self.bundles else None

    @cached_property
    def channel(self) -> Channel:
        name = re.sub(r"[^\w.+-]", "_", self.path.stem, flags=re.ASCII)
        bandpass = on_root(self.comm, partial(read_band, self.config.sky))
        return Channel(name, bandpass, self.inputs.beam(self.inputs.window_lmax))

    def check(self) -> None:
        """Refuse settings of the fit that cannot be met, before there is anything to fit."""
        self.config.fit.check([self.channel], len(self.inputs.bins) - 1)
        self.config.calibration.turned([self.channel])

    def band_powers(self) -> BandPowers:
        """The EE, EB and BB from which r is estimated, with their windows and covariance. They are built if need be.

        They are the cross-spectra of the bundles if there are any, and else those that `Results.measured` chooses.
        """
        if self.crossed:
            return self.crossed.band_powers([self.channel], self.inputs.theory)
        return replace(self.results().measured(), channels=[self.channel])

    def fit(self) -> Fit:
        """The fit of r and of any angle, as the tables [fit] and [calibration] ask. It warns as the commands do."""
        powers = self.band_powers()
        theory = self.inputs.theory
        if self.crossed:
            self.crossed.check(theory)
        else:
            results = self.results()
            self.build(*self.map_checks)
            name = results.fitted_estimator
            measurement = results.polarized(name, results.fitted_pair)
            findings.warn_of_measurement(measurement, theory, results.windows.probing_errors.get(name))
            findings.warn_of_waste(results, theory.tensor)
        return on_root(self.comm, partial(fit_band_powers, powers, None, self.config.fit, self.config.calibration))

    def estimate_r(self) -> REstimate:
        """The fit of r to the BB of `band_powers`. Any foreground that [fit] leaves out counts as r."""
        return self.fit().required_estimate()

    def null_tests(self) -> list[NullTest]:
        """EE, BB and EB of each split's difference map, against simulations; and of each bundle, against the others.

        They are built if need be.
        """
        tests = []
        if self.has_null_tests or not self.crossed:
            tests += null_tests(self.product("null_tests").arrays)
        if self.crossed:
            tests += bundle_tests(self.crossed.product.arrays, 0)
        return tests

    @cached_property
    def _findings(self) -> findings.Findings:
        with self.runner.noting():
            self.check()
        self.build(*self.measured)
        results = self.results() if self.measures_whole else None
        tests = {"": self.null_tests()} if self.has_null_tests or self.crossed else {}
        keys = self.crossed.keys if self.crossed and self.crossed.product else {}
        with self.runner.noting():
            if results:
                findings.warn_of_maps(results, self.config.fit.blind)
            powers = findings.attempted(self.band_powers)
            fit = (findings.attempted(self.fit) or Fit(powers, self.config.fit)) if powers else None
            findings.warn_of_null_tests(tests)
            season.check_bundle_weights(self)
            if fit:
                # Here, so that its warning is among the findings.
                _ = self._sampling
        return findings.Findings(results, fit, tests, self.runner.warnings(map(self.wiring.stage, self.targets), keys))

    @cached_property
    def _sampling(self) -> dict[str, Any] | None:
        """The summary's entry, for the spectra that r is fitted to."""
        if self.crossed:
            return season.sampling_entry(self.bundles, self.crossed.measurement, self.crossed.estimator)
        results = self.results()
        name = results.fitted_estimator
        return season.sampling_entry([self], results.polarized(name, results.fitted_pair), name)

    def _facts(self) -> dict[str, Any]:
        """What the summary says of the matrices and the weights: of the first bundle's, if the whole has none."""
        run = self if self.measures_whole else self.bundles[0]
        config = run.config
        coverage = run.coverage
        used = run.closure(*self.measured) if run is self else run.closure(*self._needs_of(run))
        purifier = run.product("purifier").header["purifier"] if "purifier" in used else None
        facts = {
            "simulations": config.simulation_kind,
            "ranks": self.comm.size,
            "solver": purifier and purifier["solver"],
            "n_observed": run.wiring.rows.order,
            "area_deg2": float(coverage.grid.areas(coverage.pixels) @ coverage.polarized * np.degrees(1) ** 2),
            "purifier": purifier,
            "matrix_entries": int(run.wiring.tiling.entries.sum()),
            "bins": self.inputs.bins,
        }
        if "optimal" in used:
            optimal = run.product("optimal").header
            facts["optimal"] = {name: optimal[name] for name in _OPTIMAL_FACTS}
            # A bundle's own bound is that of a share of the data.
            facts["sigma_r_bound"] = optimal["sigma_r_bound"] if run is self else None
        if "sources" in used:
            weights = run.product("optimal").header if "optimal" in used else purifier or {}
            facts["sources"] = run.product("sources").header["sources"] | {"cost": weights.get("sources_cost")}
        if run.inputs.noise_kind != "none":
            facts["noise"] = {"kind": run.inputs.noise_kind, "depth_nk_deg": self._depth(run)}
        if config.has_scans:
            tracks = self.inputs.scans.whole.n_pair_scansets
            facts["scans"] = {"simulated": bool(config.scans.simulate), "pair_scansets": tracks}
            facts["scans"] |= run.wiring.first_pass.counts
        return facts

    def _needs_of(self, run: Run) -> list[str]:
        assert self.crossed is not None
        return [stage.name for stage in self.crossed.needs(run)]

    def _depth(self, run: Run) -> float:
        """The white depth that is configured, or else that of the weights."""
        stated = run.inputs.noise_depth if run.inputs.noise_kind == "model" else None
        return (stated or white_depth(run.wiring.first_pass.coverage)) / run.inputs.share.depth_factor()

    def _costs(self) -> dict[str, dict[str, Any]]:
        """Of the stages that this analysis uses. Those of the bundles are named by their folders."""
        used = {*self.closure(*self.targets), "simulate", "report", *(self.crossed.keys if self.crossed else ())}
        costs = {stage: cost for stage, cost in self.workspace.costs().items() if stage in used}
        for number, bundle in enumerate(self.bundles, 1):
            own = bundle.closure(*self._needs_of(bundle))
            costs |= {
                f"bundles/{number}/{name}": cost for name, cost in bundle.workspace.costs().items() if name in own
            }
        return costs

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        found = self._findings
        entries = self.crossed.summary() if self.crossed else {}
        if found.results:
            of_whole = outputs.result_entries(found.results, self.inputs.spectra["tensor"])
            entries = entries | of_whole | {"errors": entries.get("errors", of_whole["errors"])}
        if found.fit and self._sampling:
            entries["sampling"] = self._sampling
        return outputs.summary("bkpure-summary", found, entries | self._facts(), self._costs())

    def write_summary(self) -> dict[str, Any]:
        """Write summary.json and bandpowers.txt, and return the summary."""
        summary = self.summary()
        found = self._findings
        blind = self.config.fit.blind
        of_bundles = found.fit.powers.table(blind) if found.fit and self.crossed else ""
        tables = {"bandpowers.txt": found.results.table(blind) if found.results else of_bundles}
        self.workspace.lock()
        outputs.write_summary(self.config.output, summary, tables | {"bundle_bandpowers.txt": of_bundles}, self.comm)
        return summary

    def write_report(self) -> None:
        """Write report.html and purification.png. The ranks share the drawing."""
        from ..report.content import Sources, crossed_page, page
        from ..report.page import write_page

        found = self._findings
        self.workspace.lock()
        name = str(self.path)
        if found.results is None:
            assert found.fit is not None
            make = partial(crossed_page, name, self.described, self.summary(), found.fit)
            key = self._needs_key
        else:
            figures = self.product("figures")
            spectra = self.inputs.spectra | {"lensed": self.inputs.lensed}
            positions = self.product("sources").arrays["ra_dec"] if self.config.sources else None
            beam = self.inputs.beam(self.inputs.window_lmax)
            arguments = (
                name,
                self.described,
                self.summary(),
                found.results,
                figures,
                spectra,
                beam,
                found.fit,
                positions,
            )
            make = partial(page, Sources(*arguments))
            key = figures.header["key"]
        with self.workspace.measuring("report", key):
            write_page(self.config.output, make, self.comm)

    @property
    def _needs_key(self) -> str:
        assert self.crossed is not None
        return self.crossed.product.header["key"]

    def run(self) -> dict[str, Any]:
        """Build the whole chain, and write its maps, band powers and report to the output folder.

        Returns
        -------
        dict
            The contents of summary.json (docs/formats.md).
        """
        with self.runner.noting():
            self.check()
        self.build(*self.targets)
        self.workspace.lock()
        if self.measures_whole:
            config = self.config
            outputs.write_pure_maps(
                config.output, self.product("figures"), config.map.polconv, config.fit.blind, self.comm
            )
        self.write_summary()
        self.write_report()
        return self.write_summary()
