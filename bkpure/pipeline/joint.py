"""The joint analysis of several channels: runs that each have their own configuration, and other people's maps."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from ..arrays import Array
from ..errors import InputError
from ..inference.estimate import Fit, REstimate, fit_band_powers
from ..inference.settings import Calibration
from ..parallel.comm import Comm, on_root, private, together
from ..parallel.progress import Control
from ..runner.runner import Runner
from ..runner.stage import Given
from ..simulations.channels import ChannelSkies
from ..sky.harmonics import SkyPatch
from ..spectra.band_powers import BandPowers, Channel
from ..spectra.bundle_tests import bundle_tests
from ..spectra.null_tests import NullTest, null_tests
from . import channel_checks, findings, outputs, season
from .channel_table import ChannelTable
from .config import JointConfig, load_any_config, load_config
from .crossed import Crossed, Member
from .inputs import Share
from .other_channels import other_member, own_beam, read_map_of, template_efficiency
from .run import SEED_STEP, Run
from .schema import plain
from .tables import read_band


class Joint:
    """The channels of a joint configuration, and their auto- and cross-spectra. Every method is collective.

    Use it in a `with` block, whose end frees the output folders for other jobs.

    Parameters
    ----------
    path
        A TOML configuration that lists `[[channels]]` (docs/configuration.md).
    comm
        The MPI communicator.
    """

    def __init__(self, path: str | Path, comm: Comm, control: Control | None = None) -> None:
        self.path = Path(path)
        self.comm = private(comm)
        self.control = control or Control()
        with together(self.comm):
            config = load_any_config(path)
            if not isinstance(config, JointConfig):
                raise InputError(f"{path}: channels: missing, and a joint configuration lists them")
            configs = {channel.name: load_config(channel.config) for channel in config.channels if channel.config}
            folders = [os.path.realpath(each) for each in (config.output, *(own.output for own in configs.values()))]
            for twice in (folder for folder in folders if folders.count(folder) > 1):
                raise InputError(f"{path}: output: {twice} is used twice; the channels and this each need their own")
        self.config = config
        self.described = plain(config, Path(os.path.abspath(path)).parent)
        self.runner = Runner(config.output, self.comm, self.control, {"config": self.described})
        with self.runner.noting():
            self.bandpasses = on_root(self.comm, lambda: [read_band(channel) for channel in config.channels])

        self._stack = ExitStack()
        self.own_runs: dict[str, Run] = {}
        """By name, each channel as it is run alone."""
        for channel in config.channels:
            if channel.config:
                own = configs[channel.name]
                run = Run(own, plain(own, channel.config.parent), self.comm, self.control)
                self.own_runs[channel.name] = self._stack.enter_context(run)
        self._first = next(iter(self.own_runs.values()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._stack.close()
        self.runner.workspace.unlock()

    def _variant(self, number: int, table: ChannelTable, mask: Array | None) -> Run:
        """A channel as part of this analysis. Its products that differ from its own run's are kept in this folder."""
        base = self.own_runs[table.name]
        config = replace(base.config, output=self.config.output / "channels" / table.name)
        configs = [run.config for run in self.own_runs.values()]
        place = list(self.own_runs).index(table.name)
        seed = config.simulations.seed
        if seed in [earlier.simulations.seed for earlier in configs[:place]]:
            config = replace(config, simulations=replace(config.simulations, seed=seed + SEED_STEP * place))
        if config.scans.simulate and config.scans.simulate.timestreams:
            # It records another sky here, which must not replace the files of its own run.
            config = replace(config, scans=replace(config.scans, files=None))

        simulate = configs[0].scans.simulate
        recorded = [simulate.seed if simulate else 0, [each.sky for each in configs]]
        recorded += [config.simulations.lensing_amplitude, table.bandpass, table.frequency_ghz, table.foreground]
        polarization = Given(
            lambda: self._recorded_skies.draw(number, "the sky"), lambda: [*recorded, self.config.foregrounds]
        )
        share = Share(polarization=polarization, channel=table.name)
        if mask is not None:
            footprints = [run.runner.declared(run.wiring.matrix) for run in self.own_runs.values()]
            share = replace(share, common_mask=Given(lambda: mask, lambda: footprints))
        return self._stack.enter_context(Run(config, base.described, self.comm, self.control, share, base))

    def variants(self, masks: Mapping[str, Array]) -> dict[str, Run]:
        tables = enumerate(self.config.channels)
        return {
            table.name: self._variant(number, table, masks.get(table.name)) for number, table in tables if table.config
        }

    @cached_property
    def _runs(self) -> dict[str, Run]:
        with self.runner.noting():
            self.check()
            masks = channel_checks.common_masks(self.own_runs)
        return self.variants(masks)

    @property
    def runs(self) -> list[Run]:
        """Those of our own channels."""
        return list(self._runs.values())

    def _host(self, table: ChannelTable) -> Run:
        """The run whose R observes a channel."""
        return self.own_runs[table.through or table.name]

    @cached_property
    def channels(self) -> list[Channel]:
        found = []
        for table, bandpass in zip(self.config.channels, self.bandpasses, strict=True):
            run = self._host(table)
            efficiency = template_efficiency(table, run) if table.lensing_template else None
            found.append(Channel(table.name, bandpass, run.inputs.beam(run.inputs.window_lmax), efficiency))
        return found

    @property
    def _lmax(self) -> int:
        return max(max(run.inputs.window_lmax, run.inputs.sky_lmax) for run in self.own_runs.values())

    def _foregrounds(self, patch_of: Callable[[str], SkyPatch]) -> dict[int, Array]:
        """By channel, the a_lm of the user's foreground maps. `patch_of` gives the field of one of our runs."""
        found = {}
        for number, (table, bandpass) in enumerate(zip(self.config.channels, self.bandpasses, strict=True)):
            if table.foreground:
                patch = patch_of(table.through or table.name)
                found[number] = read_map_of(self._host(table), patch, bandpass, self._lmax, table.foreground)
        return found

    def check_maps(self, patch_of: Callable[[str], SkyPatch]) -> None:
        """Read every map that the channels name."""
        self._foregrounds(patch_of)
        for table, bandpass in zip(self.config.channels, self.bandpasses, strict=True):
            run = self._host(table)
            for source in (*(table.maps or ()), *(table.noise or ()), *filter(None, [table.lensing_template])):
                assert table.through is not None
                read_map_of(run, patch_of(table.through), bandpass, run.inputs.window_lmax, source, bool(table.maps))

    @cached_property
    def _skies(self) -> ChannelSkies:
        """Those of the simulations, with r = 0."""
        maps = self._foregrounds(lambda name: self.own_runs[name].wiring.layout[1].sky)
        templates = {n: channel.efficiency for n, channel in enumerate(self.channels) if channel.efficiency is not None}
        cmb = self._first.inputs.lensed
        seed = self._first.config.simulations.seed
        return ChannelSkies(cmb, self._lmax, seed, self.bandpasses, self.config.foregrounds, maps, templates)

    @cached_property
    def _recorded_skies(self) -> ChannelSkies:
        """Those that simulated telescopes record."""
        simulate = self._first.config.scans.simulate
        lmax = max(run.inputs.sky_lmax for run in self.own_runs.values())
        cmb = self._first.inputs.simulated_spectra(lmax)
        return replace(self._skies, cmb=cmb, lmax=lmax, seed=simulate.seed if simulate else 0)

    @property
    def _calibration(self) -> Calibration:
        """An angle that is given is that of our own channels, unless it says otherwise."""
        calibration = self.config.calibration
        if isinstance(calibration.angle_deg, float) and calibration.channels is None:
            return replace(calibration, channels=tuple(self.own_runs))
        return calibration

    def check(self) -> None:
        """Refuse channels whose grids, bins or kinds of data disagree, and settings of the fit that cannot be met."""
        channel_checks.require_agreement(self.own_runs, self.path)
        channel_checks.require_own_data(self.own_runs, self.path)
        self.config.fit.check(self.channels, len(self._first.inputs.bins) - 1)
        self._calibration.turned(self.channels)
        for table in (table for table in self.config.channels if table.maps):
            own_beam(table, self._host(table))

    def crossing(self, runs: Mapping[str, Run]) -> Crossed:
        def identity() -> list[Any]:
            table = self._first.config.simulations
            bands = [
                [each.bandpass, each.frequency_ghz, each.foreground, each.efficiency] for each in self.config.channels
            ]
            sky = [self._first.wiring.sky_spectra, table.seed, table.lensing_amplitude, self._lmax]
            return [*sky, bands, self.config.foregrounds]

        members = []
        for table, bandpass in zip(self.config.channels, self.bandpasses, strict=True):
            if table.through:
                members.append(other_member(table, bandpass, runs[table.through]))
            else:
                members.append(Member(runs[table.name]))
        return Crossed(members, self.runner, Given(lambda: self._skies, identity))

    @cached_property
    def _crossed(self) -> Crossed:
        crossed = self.crossing(self._runs)
        with self.runner.noting():
            if not self.runner.current(crossed.stage):
                self.check_maps(lambda name: self.own_runs[name].wiring.layout[1].sky)
        return crossed

    def band_powers(self) -> BandPowers:
        """EE, EB, BE and BB of every pair of channels, with their windows and covariance. They are built if need be."""
        return self._crossed.band_powers(self.channels, self._first.inputs.theory)

    def fit(self) -> Fit:
        """The fit of r, of the foregrounds and of any angles, as the tables [fit] and [calibration] ask."""
        arguments = self.band_powers(), self.config.foregrounds, self.config.fit, self._calibration
        self._crossed.check(self._first.inputs.theory)
        return on_root(self.comm, partial(fit_band_powers, *arguments))

    def estimate_r(self) -> REstimate:
        """The fit of r and of the foregrounds' amplitudes to the BB band powers."""
        return self.fit().required_estimate()

    def null_tests(self) -> dict[str, list[NullTest]]:
        """By channel, the tests of the splits that it asks for, and between its bundles. They are built if need be."""
        found = {}
        for number, table in enumerate(self.config.channels):
            tests = bundle_tests(self._crossed.product.arrays, number)
            run = self._runs.get(table.name)
            if run and run.has_null_tests:
                tests = null_tests(run.product("null_tests").arrays) + tests
            if tests:
                found[table.name] = tests
        return found

    def _channel_entries(self) -> list[dict[str, Any]]:
        """The summary's `channels`. It warns of a sample of tracks that is too small."""
        crossed = self._crossed
        entries = []
        for number, channel in enumerate(self.channels):
            entry: dict[str, Any] = {"name": channel.name, "centre_ghz": channel.bandpass and channel.bandpass.centre}
            if run := self._runs.get(channel.name):
                sampling = season.sampling_entry(run.bundles or [run], crossed.measurement, crossed.estimator, number)
                if sampling:
                    entry["sampling"] = sampling
            entries.append(entry)
        return entries

    def run(self) -> dict[str, Any]:
        """Build all that is needed, and write the band powers, the summary and the report to the output folder.

        Returns
        -------
        dict
            The contents of summary.json (docs/formats.md).
        """
        from ..report.content import crossed_page
        from ..report.page import write_page

        powers = self.band_powers()
        crossed = self._crossed
        tests = self.null_tests()
        with self.runner.noting():
            fit = findings.attempted(self.fit) or Fit(powers, self.config.fit)
            findings.warn_of_null_tests(tests)
            for run in self.runs:
                season.check_bundle_weights(run)
            channels = self._channel_entries()
        found = findings.Findings(None, fit, tests, self.runner.warnings([], crossed.keys))
        simulated = any(run.config.scans.simulate for run in self.runs)
        entries = crossed.summary() | {"channels": channels, "simulated_scans": simulated}
        summary = outputs.summary("bkpure-joint-summary", found, entries, self.runner.workspace.costs())
        self.runner.workspace.lock()
        table = fit.powers.table(self.config.fit.blind)
        outputs.write_summary(self.config.output, summary, {"bandpowers.txt": table}, self.comm)
        write_page(self.config.output, lambda: crossed_page(str(self.path), self.described, summary, fit), self.comm)
        return summary
