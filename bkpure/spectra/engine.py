"""The window engine: band-power windows and covariances without simulations, for any number of observers.

A band power is a sum over modes of (f^T m)(g^T m). Pulled back through the estimator, R^T and the adjoint harmonic
transform, f and g become a_lm whose cross-power at each l is the mode's share of the window (method.md, equation 6.2).
Times C_l and pushed forward again, they give the covariance of the amplitudes (equation 6.3), and with it that of the
band powers. The sums run over probes, of which the modes themselves are the exact limit.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, runs
from ..estimators.estimator import components as n_stokes
from ..io.checkpoint import Checkpoint
from ..parallel.comm import my_slice, together
from ..parallel.progress import Control
from ..sky.spectra import padded
from .components import Component, OnRows, OnSky, times_maps
from .moments import Axis, Entry, Moments
from .observer import Observer, Slot
from .probes import Probes
from .sky_pass import Push, Row, SkyPass
from .sums import resumable_sums
from .windows import CASES, INTO_EB, Windows, WindowTable, per_dl

Gram = dict[tuple[str, Slot, Slot], Array]
"""By component, source and target: G times this rank's share of a batch of probes, (n_mode, k)."""


def probes_at_once(n_observer: int) -> int:
    """Every observer's fields go to every other, so the more there are, the fewer probes are held at a time."""
    return max(8, 128 // n_observer)


@dataclass(frozen=True, eq=False)
class Responses:
    """The `windows` between every two observers, and by estimator the `moments` of the components."""

    windows: WindowTable
    moments: dict[str, Moments]


class _Engine:
    def __init__(
        self, observers: Sequence[Observer], components: Sequence[Component], per_band: int | None, windows: bool
    ) -> None:
        self.observers = observers
        self.components = components
        self.measure = measure = observers[0].estimators
        self.comm = measure.comm
        self.probes = Probes([each.estimators for each in observers], per_band, probes_at_once(len(observers)))
        self.entries = [
            Entry(component.name, Axis(first, x), Axis(second, y))
            for component in components
            for first, second in component.pairs
            for x, y in itertools.product(component.letters, repeat=2)
        ]
        self.wanted = {self._key(name, entry) for name in measure.fields for entry in self.entries}
        if windows:
            self.slots = [Slot(number, field) for number in range(len(observers)) for field in measure.all_fields]
        else:
            self.slots = sorted({source for _, source, _ in self.wanted})

        self.sums: dict[str, Array] = {}
        n_band = measure.n_band
        for name in measure.fields if components else ():
            self.sums[f"traces/{name}"] = np.zeros((len(self.entries), n_band))
            self.sums[f"products/{name}"] = np.zeros((len(self.entries), len(self.entries), n_band, n_band))
        self.sky_pass: SkyPass | None = None
        self.pushes: list[Push] = []
        on_sky = [component for component in components if isinstance(component, OnSky)]
        if windows or on_sky:
            with together(self.comm):
                self.sky_pass = SkyPass(observers, self.slots)
            for component, target in itertools.product(on_sky, range(len(observers))):
                if sources := self._sources(component, target):
                    self.pushes.append(Push(component, target, sources, self.sky_pass))
        if windows and self.sky_pass:
            n_row = len(self.sky_pass.rows)
            self.sums["powers"] = np.zeros((n_band, self.sky_pass.lmax + 1, n_row, n_row))

    def _slot(self, estimator: str, axis: Axis) -> Slot:
        return Slot(axis.observer, self.measure.fields[estimator][axis.letter])

    def _key(self, estimator: str, entry: Entry) -> tuple[str, Slot, Slot]:
        return entry.component, self._slot(estimator, entry.source), self._slot(estimator, entry.target)

    def _sources(self, component: Component, target: int) -> list[Slot]:
        """The fields whose covariance with one observer's is wanted, in one component."""
        return sorted(
            {
                source
                for name, source, to in self.wanted
                if name == component.name and to.observer == target and (source.observer, target) in component.pairs
            }
        )

    def _gram_columns(self, name: str, source: Slot, target: int, maps: Mapping[int, Array]) -> Gram:
        """Apply the target's fields to a component's covariance times a source's probes, which `maps` holds."""
        estimators = self.observers[target].estimators
        gram = {}
        for field in estimators.all_fields:
            key = name, source, Slot(target, field)
            if key in self.wanted:
                amplitudes = estimators.apply(field, maps[n_stokes(field)])
                gram[key] = amplitudes[:, my_slice(self.comm, amplitudes.shape[1])].copy()
        return gram

    def _through_sky(self, my_bands: Array, on_rows: Mapping[Slot, Array]) -> Gram:
        """Pull the probes back together. Each rank then takes its share of them to the harmonics, and back."""
        if self.sky_pass is None:
            return {}
        on_sky = {
            slot: self.observers[slot.observer].require_matrix().transpose(maps) for slot, maps in on_rows.items()
        }
        with together(self.comm):
            pushed = self.sky_pass.run(on_sky, my_bands, self.sums.get("powers"), self.pushes)
        del on_sky
        gram: Gram = {}
        for push in self.pushes:
            skies = pushed.pop(0)
            matrix = self.observers[push.target].require_matrix()
            for index, source in enumerate(push.sources):
                maps = {2: matrix.apply(skies[:, -2:, index])}
                if "T" in push.component.letters:
                    maps[1] = matrix.apply(skies[:, :1, index])
                gram |= self._gram_columns(push.component.name, source, push.target, maps)
        return gram

    def _through_covariances(self, on_rows: Mapping[Slot, Array]) -> Gram:
        gram: Gram = {}
        for component in self.components:
            if isinstance(component, OnRows):
                for target, covariance in component.covariances.items():
                    for source in self._sources(component, target):
                        maps = times_maps(covariance, self.observers[target].estimators.rows, on_rows[source])
                        gram |= self._gram_columns(component.name, source, target, maps)
        return gram

    def _add_moments(self, band: int, mine: Array, gram: Gram) -> None:
        """For this rank's share of some of a band's probes."""
        for name, (other, edges) in itertools.product(
            self.measure.fields, enumerate(itertools.pairwise(self.measure.starts))
        ):
            modes = slice(*edges)
            columns = np.array([gram[self._key(name, entry)][modes].ravel() for entry in self.entries])
            self.sums[f"products/{name}"][:, :, band, other] += columns @ columns.T
            if other == band:
                self.sums[f"traces/{name}"][:, band] += columns @ mine[modes].ravel()

    def step(self, index: int) -> None:
        bands, probes = self.probes[index]
        mine = my_slice(self.comm, len(bands))
        on_rows = {slot: self.observers[slot.observer].estimators.transpose(slot.field, probes) for slot in self.slots}
        gram = self._through_sky(bands[mine], on_rows) | self._through_covariances(on_rows)
        if not gram:
            return
        for band, span in runs(bands[mine]):
            self._add_moments(band, probes[:, mine][:, span], {key: values[:, span] for key, values in gram.items()})

    def _window(self, powers: Array, estimator: str, first: int, second: int, case: str) -> Array:
        """The response (n_band, lmax + 1) to the sky's C_l. A cross-spectrum of the sky enters both ways round."""
        assert self.sky_pass is not None
        sky, spectrum = case.split(">")
        window = np.zeros(powers.shape[:2])
        if set(spectrum) <= set(self.measure.letters):
            one = self._slot(estimator, Axis(first, spectrum[0]))
            other = self._slot(estimator, Axis(second, spectrum[1]))
            for letters in sorted({sky, sky[::-1]}):
                rows = Row(one, letters[0]), Row(other, letters[1])
                if all(row in self.sky_pass.rows for row in rows):
                    window += powers[:, :, self.sky_pass.rows[rows[0]], self.sky_pass.rows[rows[1]]]
        return window

    def windows(self, powers: Array) -> WindowTable:
        table = {}
        beams = [padded(observer.beam, powers.shape[1] - 1) for observer in self.observers]
        for first, second in itertools.product(range(len(self.observers)), repeat=2):
            table[first, second] = windows = Windows(self.measure.bins, {})
            for name in self.measure.fields:
                values = np.array([self._window(powers, name, first, second, case) for case in CASES + INTO_EB])
                values *= per_dl(beams[first], beams[second])
                windows.values[name], windows.into_eb[name] = np.split(values, [len(CASES)])
        return table


def responses(
    observers: Sequence[Observer],
    components: Sequence[Component] = (),
    probes: int | None = None,
    windows: bool = True,
    control: Control | None = None,
    checkpoint: Checkpoint | None = None,
    label: str = "windows",
) -> Responses:
    """Collective: the windows between all the observers, if they are wanted, and the moments of the components.

    All observers have the same estimators and modes. Each band has so many `probes`, or with None the sums are exact.
    """
    engine = _Engine(observers, components, probes, windows)
    sums = resumable_sums(engine.sums, len(engine.probes), engine.step, engine.comm, control, checkpoint, label)
    moments = {
        name: Moments(engine.entries, sums[f"traces/{name}"], sums[f"products/{name}"])
        for name in engine.measure.fields
        if components
    }
    return Responses(engine.windows(sums["powers"]) if windows else {}, moments)
