"""Spectra between runs: the bundles of one, or the channels of a joint analysis and their bundles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from ..arrays import Array
from ..errors import InputError
from ..io.product import Product
from ..runner.notes import repeat
from ..runner.runner import Runner
from ..runner.stage import Given, Job, Reads, Stage
from ..simulations.channels import ChannelSkies
from ..spectra.band_powers import BandPowers, Channel, Theory
from ..spectra.measure import Measurement
from ..spectra.results import stand_in
from ..spectra.windows import Windows, restore_table
from . import findings, plan
from .run import Run
from .stages.cross import CrossStage, PartReads, SkyMaps, stored_measurement
from .stages.errors import CrossErrorsStage, NoisyView
from .stages.recorded import Checked
from .stages.sizes import Sizes
from .stages.views import OtherParts, SomeReads, View
from .stages.windows import CrossWindowsStage


@dataclass(frozen=True)
class Member:
    """One channel: a `run` of our own; or else someone's `sky_maps`, which that run's R observes.

    Those may be brought to a beam no narrower than the `widest`.
    """

    run: Run
    sky_maps: SkyMaps | None = None
    widest: Given[Array] | None = None


@dataclass(frozen=True)
class _Observer:
    """One bundle of one channel, and the run whose products it reads."""

    channel: int
    bundle: int
    run: Run
    member: Member


class Crossed:
    """The stages that cross some channels, in the folder of a `runner`. Methods are collective.

    `skies` are those with r = 0 that the errors describe.
    """

    def __init__(self, members: Sequence[Member], runner: Runner, skies: Given[ChannelSkies]) -> None:
        self.runner = runner
        self._skies = skies
        self.sizes_of: Callable[[Run], Sizes] = cache(Run.sizes)
        """A plan puts in its own, which need no product."""
        self._observers = []
        for channel, member in enumerate(members):
            runs = [member.run] if member.sky_maps else member.run.bundles or [member.run]
            self._observers += [_Observer(channel, bundle, run, member) for bundle, run in enumerate(runs)]
        self.runs = list(dict.fromkeys(each.run for each in self._observers))
        self._first = self.runs[0]
        self.estimator = "optimal" if all(run.config.spectra.optimal for run in self.runs) else "matrix"

    @cached_property
    def _from_matrices(self) -> bool:
        """One run that has no simulations for its errors settles it. Otherwise all must prefer the matrices."""
        own = [each.run for each in self._observers if not each.member.sky_maps]
        return any(run.config.only_matrices for run in own) or all(run.inputs.errors_from_matrices for run in own)

    def _view(self, observer: _Observer) -> View:
        wiring = observer.run.wiring
        return replace(wiring.view(wiring.one_estimator(self.estimator)), widest=observer.member.widest)

    def _noisy_view(self, observer: _Observer) -> NoisyView:
        view = NoisyView(view=self._view(observer), channel=observer.channel)
        if sky_maps := observer.member.sky_maps:
            return replace(view, own_beam=sky_maps.own_beam)
        return replace(view, noise=observer.run.wiring.noise_shape_matrix)

    def _part(self, observer: _Observer) -> PartReads:
        run = observer.run
        part = PartReads(view=self._view(observer), channel=observer.channel, bundle=observer.bundle, checked=Checked())
        if sky_maps := observer.member.sky_maps:
            return replace(part, sky_maps=sky_maps, fit_noise=not sky_maps.has_noise_maps)
        n_map = 0 if run.inputs.has_data else 1
        for source in run.config.spectra.maps[:n_map]:
            if source.noise is None:
                raise InputError(
                    f"{source.file}: spectra.maps: its noise is not known, and the likelihood would take it for sky; "
                    'set its noise to "configured", to its noise maps, or to "none"'
                )
        # Skies go through the timestreams only for what R lacks: beam mismatch, or the check that R is right.
        checks = run.config.simulations.mismatch or run.config.only_matrices
        return replace(
            part,
            recorded=run.wiring.recorded(self._from_matrices, not self._from_matrices, n_map),
            checked=run.wiring.checked if checks and run.wiring.checked.simulations else Checked(),
            fit_noise=run.inputs.fits_noise and run.inputs.noise_kind == "model",
        )

    def _parts(self, read: Callable[[_Observer], SomeReads]) -> OtherParts[SomeReads]:
        reads = [(read(observer), observer.run) for observer in self._observers]

        def opened() -> list[tuple[SomeReads, Job]]:
            return [(own, Job(run.config.output, {}, run.comm, run.control, run.runner.product)) for own, run in reads]

        return OtherParts(
            Given(opened, lambda: [run.runner.declared(own) for own, run in reads]),
            Given(lambda: [self.sizes_of(run) for _, run in reads]),
        )

    @cached_property
    def stage(self) -> CrossStage:
        wiring = self._first.wiring
        windows = CrossWindowsStage(views=self._parts(self._view), method=wiring.summed_windows([]))
        errors = None
        if self._from_matrices:
            views = self._parts(self._noisy_view)
            errors = CrossErrorsStage(views=views, skies=self._skies, tensor=wiring.tensor, probes=wiring.probes)
        return CrossStage(
            parts=self._parts(self._part),
            estimator=self.estimator,
            windows=windows,
            errors=errors,
            skies=self._skies,
            tensor=wiring.tensor,
            count=0 if errors else min(run.config.simulations.count for run in self.runs),
        )

    def needs(self, run: Run) -> list[Stage]:
        """The stages of one of the runs that are read."""
        reads: list[Reads] = []
        for observer in (each for each in self._observers if each.run is run):
            reads.append(self._part(observer))
            if self._from_matrices:
                reads.append(self._noisy_view(observer))
        stages = [stage for own in reads for stage in own.stages()]
        if any(each.run is run and not each.member.sky_maps for each in self._observers):
            stages += map(run.wiring.stage, run.map_checks)
        return list({stage.name: stage for stage in stages}.values())

    @property
    def stages(self) -> list[Stage]:
        """Those in this folder."""
        return self.runner.closure([self.stage])

    def _prepare(self, stages: list[Stage]) -> list[Stage]:
        plan.require_fit(
            stages, self.sizes_of(self._first), self._first.machine(), self.runner.folder, self.runner.comm
        )
        for run in self.runs:
            run.build_stages(lambda run=run: self.needs(run))  # type: ignore[misc]
            for warning in run.runner.warnings(self.needs(run)):
                repeat(warning)
        return stages

    @cached_property
    def product(self) -> Product:
        """cross_spectra.h5, after whatever it needs in the runs' own folders."""
        with self.runner.noting():
            self.runner.build([self.stage], self._prepare)
            return self.runner.product(self.stage)

    @property
    def keys(self) -> dict[str, str]:
        """Of the stages in this folder."""
        return {stage.name: self.runner.key(stage) for stage in self.stages}

    @property
    def measurement(self) -> Measurement:
        return stored_measurement(self.product)

    @property
    def _first_windows(self) -> Windows:
        return restore_table(self.runner.product(self.stage.windows).arrays)[0, 0]

    def check(self, theory: Theory) -> None:
        """Warn if the measurement cannot be trusted."""
        measurement = self.measurement
        findings.warn_of_measurement(measurement, theory, self._first_windows.probing_errors.get(self.estimator))

    def summary(self) -> dict[str, Any]:
        """Its entries in summary.json."""
        entries = {name: self.product.header[name] for name in ("bundles", "n_simulations", "errors")}
        windows = self._first_windows
        return entries | {"bins": windows.bins, "windows_error": windows.probing_error(self.estimator)}

    def band_powers(self, channels: Sequence[Channel], theory: Theory) -> BandPowers:
        header = self.product.header
        source = "the data" if header["data"] else stand_in(simulated=header["n_simulations"] > 0)
        if header["bundles"] > 1:
            source += f", crossed between {header['bundles']} bundles"
        return self.measurement.band_powers(
            channels,
            estimator=self.estimator,
            source=source,
            simulated=not header["data"],
            theory=theory,
            edges=self._first.inputs.bins,
        )
