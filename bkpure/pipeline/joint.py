"""The joint analysis of several channels, each of which is a run with its own configuration."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from ..arrays import Array
from ..errors import InputError
from ..inference.likelihood import REstimate, estimate_r
from ..io.product import Product
from ..parallel.comm import Comm, on_root, private, together
from ..parallel.progress import Control
from ..runner.runner import Runner
from ..runner.stage import Given
from ..simulations.channels import ChannelSkies
from ..sky.bandpass import Bandpass, read_bandpass
from ..sky.harmonics import SkyPatch
from ..sky.map_files import MapFile
from ..sky.maps import map_alm, read_sky, require_covered
from ..spectra.band_powers import BandPowers, Channel
from . import outputs
from .config import Config, JointConfig, load_any_config, load_config
from .crossed import SEED_STEP, cross_spectra
from .inputs import Share
from .run import Run
from .schema import plain
from .stages.cross import stored_band_powers


def _foreground_alm(source: MapFile, lmax: int) -> Array:
    sky = read_sky(source)
    if not sky.has_qu:
        raise InputError(f"{source.file}: channels.foreground: holds no Q and U")
    return map_alm(sky.values, lmax, sky.frame)[1:]


def _require_covered(source: MapFile, patch: SkyPatch) -> None:
    require_covered(read_sky(source), patch.nside, patch.pixels, slice(1, 3))


def _what_must_agree(run: Run) -> dict[str, Any]:
    config, simulate = run.config, run.config.scans.simulate
    simulated = simulate is not None and simulate.timestreams
    has_data = run.inputs.has_data or bool(config.spectra.maps)
    return {
        "the map's grid": run.inputs.grid.describe(),
        "spectra.bins": run.inputs.bins.tolist(),
        "purifier.basis_deg": config.purifier.basis_deg,
        "spectra.bundles": config.spectra.bundles,
        "simulations.lensing_amplitude": config.simulations.lensing_amplitude,
        "sky.lensed and sky.tensor": run.runner.identity([config.sky.lensed, config.sky.tensor]),
        "the kind of data": "simulated timestreams" if simulated else "their own" if has_data else "none",
        "scans.simulate.r and lensing_amplitude": [simulate.r, run.inputs.simulated_lensing]
        if simulate and simulated
        else None,
    }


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
        self.path, self.comm, self.control = Path(path), private(comm), control or Control()
        with together(self.comm):
            config = load_any_config(path)
            if not isinstance(config, JointConfig):
                raise InputError(f"{path}: channels: missing, and a joint configuration lists them")
            configs = [load_config(channel.config) for channel in config.channels]
            folders = [os.path.realpath(folder) for folder in (config.output, *(each.output for each in configs))]
            for twice in (folder for folder in folders if folders.count(folder) > 1):
                raise InputError(f"{path}: output: {twice} is used twice; the channels and this each need their own")
        self.config, self.described = config, plain(config, Path(os.path.abspath(path)).parent)
        self.runner, self._stack = (
            Runner(config.output, self.comm, self.control, {"config": self.described}),
            ExitStack(),
        )
        with self.runner.noting():
            self.bandpasses = on_root(self.comm, self._read_bandpasses)
        self.runs = [self._stack.enter_context(self._channel(number, configs)) for number in range(len(configs))]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._stack.close()
        self.runner.workspace.unlock()

    def _read_bandpasses(self) -> list[Bandpass]:
        channels = self.config.channels
        return [read_bandpass(c.bandpass) if c.bandpass else Bandpass.at(c.frequency_ghz or 0) for c in channels]

    def _channel(self, number: int, configs: list[Config]) -> Run:
        table, config = self.config.channels[number], configs[number]
        described, seed = plain(config, table.config.parent), config.simulations.seed
        if seed in [earlier.simulations.seed for earlier in configs[:number]]:
            config = replace(config, simulations=replace(config.simulations, seed=seed + SEED_STEP * number))
        simulate = configs[0].scans.simulate
        lensing = config.simulations.lensing_amplitude
        recorded = [simulate.seed if simulate else 0, [each.sky for each in configs], lensing, table.bandpass]
        recorded += [table.frequency_ghz, table.foreground, self.config.foregrounds]
        polarization = Given(lambda: self._recorded_skies.draw(number, "the sky"), lambda: recorded)
        return Run(config, described, self.comm, self.control, Share(polarization=polarization, channel=table.name))

    @cached_property
    def _skies(self) -> ChannelSkies:
        """Those of the simulations, with r = 0."""
        first, lmax = self.runs[0], max(max(run.inputs.window_lmax, run.inputs.sky_lmax) for run in self.runs)
        sources = [channel.foreground for channel in self.config.channels if channel.foreground]
        maps = [on_root(self.comm, partial(_foreground_alm, source, lmax)) for source in sources]
        seed = first.config.simulations.seed
        return ChannelSkies(first.inputs.lensed, lmax, seed, self.bandpasses, self.config.foregrounds, maps)

    @cached_property
    def _recorded_skies(self) -> ChannelSkies:
        """Those that simulated telescopes record."""
        inputs, simulate = self.runs[0].inputs, self.runs[0].config.scans.simulate
        lmax, seed = max(run.inputs.sky_lmax for run in self.runs), simulate.seed if simulate else 0
        return replace(self._skies, cmb=inputs.simulated_spectra(lmax), lmax=lmax, seed=seed)

    def check(self) -> None:
        """Refuse channels whose grids, bins or kinds of data disagree."""
        names, found = [channel.name for channel in self.config.channels], list(map(_what_must_agree, self.runs))
        for name, own in zip(names, found, strict=True):
            for key in (key for key in own if own[key] != found[0][key]):
                raise InputError(
                    f"{self.path}: channels: {names[0]} and {name} differ in {key}, which all must share: "
                    f"{found[0][key]} against {own[key]}"
                )

    def _check_foregrounds(self) -> None:
        for channel, run in zip(self.config.channels, self.runs, strict=True):
            if source := channel.foreground:
                on_root(self.comm, partial(_require_covered, source, run.wiring.layout[1].sky))

    @cached_property
    def _product(self) -> Product:
        def skies() -> ChannelSkies:
            self._check_foregrounds()
            return self._skies

        def identity() -> list[Any]:
            first, tables = self.runs[0], [[c.bandpass, c.frequency_ghz, c.foreground] for c in self.config.channels]
            table, lmax = first.config.simulations, [run.inputs.sky_lmax for run in self.runs]
            return [
                first.wiring.sky_spectra,
                table.seed,
                table.lensing_amplitude,
                lmax,
                tables,
                self.config.foregrounds,
            ]

        with self.runner.noting():
            self.check()
        return cross_spectra(self.runs, self.runner, Given(skies, identity))

    def band_powers(self) -> BandPowers:
        """EE, EB, BE and BB of every pair of channels, with their windows and covariance. They are built if need be."""
        channels = [
            Channel(table.name, bandpass, run.inputs.beam(run.inputs.window_lmax))
            for table, bandpass, run in zip(self.config.channels, self.bandpasses, self.runs, strict=True)
        ]
        return stored_band_powers(self._product, channels)

    def estimate_r(self) -> REstimate:
        """The fit of r and of the foregrounds' amplitudes to the BB band powers."""
        inputs, powers = self.runs[0].inputs, self.band_powers()
        fit = partial(estimate_r, powers, self.config.foregrounds, inputs.lensed, inputs.spectra["tensor"])
        return on_root(self.comm, fit)

    def run(self) -> dict[str, Any]:
        """Build all that is needed, and write the band powers, the summary and the report to the output folder.

        Returns
        -------
        dict
            The contents of summary.json (docs/formats.md).
        """
        from ..report.joint import joint_page
        from ..report.page import write_page

        powers, folder, inputs = self.band_powers(), self.config.output, self.runs[0].inputs
        with self.runner.noting():
            estimate = outputs.attempted(self.estimate_r)
            outputs.warn_of_fit(estimate)
        simulated = any(run.config.scans.simulate for run in self.runs)
        warnings = self.runner.warnings([], {"cross_spectra": self._product.header["key"]})
        costs = self.runner.workspace.costs()
        summary = outputs.joint_summary(powers, estimate, self._product.header, inputs.bins, costs, warnings, simulated)
        self.runner.workspace.lock()
        outputs.write_summary(folder, summary, {"bandpowers.txt": powers.table()}, self.comm)
        theory = {"lensed": inputs.lensed, "tensor": inputs.spectra["tensor"]}
        write_page(
            folder, lambda: joint_page(str(self.path), self.described, summary, powers, estimate, theory), self.comm
        )
        return summary
