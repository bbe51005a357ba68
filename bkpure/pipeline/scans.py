"""A run's scans: all that the cuts leave, their sample, their bundles, and what stands for each in a key."""

import fnmatch
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..filters.settings import Filters
from ..observation.sampling import Sample, draw_sample
from ..observation.splits import bundles
from ..parallel.comm import on_root
from ..runner.digests import digest
from ..runner.runner import Runner
from ..scans.cuts import Cuts
from ..scans.file_digests import scanset_digests
from ..scans.file_reader import linked_files
from ..scans.files import find_files, open_survey
from ..scans.survey import Header, Survey
from .config import Config
from .simulated_scans import SimulatedFiles


class Identity(NamedTuple):
    """Digests of what R depends on in some scans, and of their timestreams."""

    geometry: str
    timestreams: str


class Simulator(NamedTuple):
    """The built-in simulator's survey with its files, and its identity. Each is worked out when it is needed."""

    files: Callable[[], SimulatedFiles]
    identity: Callable[[], Sequence[str]]


class Scans(ABC):
    """Everything here is collective."""

    unwritten = False
    """Whether they stand in for files that are yet to be written. Nothing made from them then has a key."""

    @property
    @abstractmethod
    def whole(self) -> Survey:
        """Every track that the cuts leave."""

    @property
    @abstractmethod
    def whole_identity(self) -> Identity: ...

    @property
    @abstractmethod
    def sample(self) -> Sample | None:
        """That of scans.sample, if it leaves any track out."""

    @abstractmethod
    def identity_of(self, headers: Sequence[Header]) -> Identity:
        """Of just these scansets, as cuts or a sample left them. It reads only those files that keep a track."""

    @property
    def survey(self) -> Survey:
        """The tracks that R, N and the simulations are made from."""
        return self.sample.survey if self.sample else self.whole

    @cached_property
    def identity(self) -> str:
        """Of what R depends on in those."""
        if self.sample:
            return self.identity_of(self.sample.survey.headers).geometry
        return self.whole_identity.geometry

    def close(self) -> None:
        """Let go of the scanset files, so that the caller may change them."""
        if "whole" in vars(self):
            self.whole.open.cache_clear()
        if vars(self).get("sample"):
            self.survey.open.cache_clear()


class OwnScans(Scans):
    """Those of a configuration: from its files, from the `simulator`, or a survey that was `given` with its key."""

    def __init__(
        self,
        config: Config,
        runner: Runner,
        filters: Callable[[], Filters],
        simulator: Simulator | None,
        given: tuple[Survey, str] | None,
    ) -> None:
        self.config = config
        self._runner = runner
        self._filters = filters
        self._simulator = simulator
        self._given = given

    @cached_property
    def whole(self) -> Survey:
        """The simulator's files are written first, if they are wanted."""
        table = self.config.scans
        if self._given:
            return self._cut(self._given[0])
        if not self.config.has_scans:
            raise InputError("scans: this needs scansets, and the configuration gives a ready-made matrix")
        if self._simulator and not table.files:
            return self._cut(self._simulator.files().survey)
        unit = table.unit
        if self._simulator:
            self._simulator.files().write(self._runner.workspace, self._runner.control)
            unit = "uK"
        assert table.files
        return open_survey(table.files, self._runner.comm, unit, table.check, table.sample_rate_hz, table.cuts)

    def _cut(self, survey: Survey) -> Survey:
        path = self.config.scans.cuts
        return on_root(self._runner.comm, partial(Cuts.read, path)).apply(survey) if path else survey

    def leave_unwritten(self) -> None:
        """Take the simulator's scans from memory, if files of them are wanted and are not there yet."""
        if self._simulator and self.config.scans.files and not self._simulator.files().up_to_date():
            self.whole = self._cut(self._simulator.files().survey)
            self.unwritten = True

    def _of_matrix(self, identity: Identity) -> Identity:
        """A filter that is linearised about the timestreams makes R depend on those too."""
        if self._filters().depend_on_data:
            return Identity(digest(identity), identity.timestreams)
        return identity

    def _contents(self, names: Sequence[str]) -> Identity:
        table = self.config.scans
        if self._given:
            return Identity(*[digest([self._given[1], names])] * 2)
        if self._simulator and not table.files:
            return self._of_matrix(Identity(*(digest([each, names]) for each in self._simulator.identity())))
        digests = self._runner.digests.of(names, scanset_digests, linked_files)
        unit = [table.unit] if table.unit else []
        geometry, data, timing = (digest([*column, *unit]) for column in zip(*digests, strict=True))
        if not self._filters().low_rank:
            geometry = digest([geometry, timing, table.sample_rate_hz])
        return self._of_matrix(Identity(geometry, data))

    def identity_of(self, headers: Sequence[Header]) -> Identity:
        used = [header for header in headers if header.pairs]
        tracks = [header.edits for header in used]
        return Identity(*(digest([each, tracks]) for each in self._contents([header.name for header in used])))

    @property
    def is_cut(self) -> bool:
        """Whether cuts took detectors out of scansets, or scansets out of a survey that has no files."""
        if not self.config.scans.cuts:
            return False
        return bool(self.whole.edits) or not self.config.scans.files

    @cached_property
    def whole_identity(self) -> Identity:
        if self.is_cut:
            return self.identity_of(self.whole.headers)
        if self._simulator and not self.config.scans.files:
            return self._of_matrix(Identity(*self._simulator.identity()))
        return self._contents([header.name for header in self.whole.headers])

    def sample_of(self, survey: Survey, shares: int = 1, seed: int = 0) -> Sample | None:
        """For a survey that gets one of so many equal shares of scans.sample."""
        tracks = self.config.scans.sample
        if tracks is None:
            return None
        sample = draw_sample(survey, max(2, round(tracks / shares)), self._filters(), seed)
        return sample if sample.halves else None

    @cached_property
    def sample(self) -> Sample | None:
        return self.sample_of(self.whole) if self.config.has_scans else None

    def _matching(self, patterns: Path | tuple[Path, ...]) -> list[int]:
        names = [header.name for header in self.whole.headers]
        if self._given:
            globs = [path.name for path in (patterns if isinstance(patterns, tuple) else [patterns])]
            found = {name for name in names if any(fnmatch.fnmatch(Path(name).name, glob) for glob in globs)}
        else:
            found = set(on_root(self._runner.comm, partial(find_files, patterns, "spectra.bundles.scans")))
        return [index for index, name in enumerate(names) if name in found]

    @cached_property
    def bundles(self) -> list[list[int]]:
        """The scansets of each bundle."""
        table = self.config.spectra
        headers = self.whole.headers
        parts = [self._matching(bundle.scans) for bundle in table.given_bundles] or bundles(self.whole, table.n_bundle)
        owners: dict[int, int] = {}
        for number, part in enumerate(parts, 1):
            if not any(headers[index].track_weights.any() for index in part):
                named = f"({', '.join(headers[index].name for index in part[:3])}{', ...' * (len(part) > 3)}) " * bool(
                    part
                )
                raise InputError(
                    f"spectra.bundles: bundle {number} {named}has no scanset with any weight; "
                    "leave out the scansets that have none, or use fewer bundles"
                )
            for index in part:
                if owners.setdefault(index, number) != number:
                    raise InputError(
                        f"{headers[index].name}: spectra.bundles: is in both bundle {owners[index]} and bundle "
                        f"{number}, whose cross-spectrum would take its noise for sky"
                    )
        return parts


class BundleScans(Scans):
    """One bundle of a run's scans. It has a sample of its own, so that the errors of two bundles' R are independent."""

    def __init__(self, of: Scans, number: int) -> None:
        assert isinstance(of, OwnScans)
        self._of = of
        self._number = number
        self.unwritten = of.unwritten

    @cached_property
    def whole(self) -> Survey:
        return self._of.whole.part(self._of.bundles[self._number])

    def identity_of(self, headers: Sequence[Header]) -> Identity:
        return self._of.identity_of(headers)

    @cached_property
    def whole_identity(self) -> Identity:
        config = self._of.config
        # A key of its own lets a bundle keep its products when a cut falls in another.
        if config.spectra.given_bundles or config.scans.cuts:
            return self.identity_of(self.whole.headers)
        return Identity(*(digest([each, self._number, config.spectra.bundles]) for each in self._of.whole_identity))

    @cached_property
    def sample(self) -> Sample | None:
        return self._of.sample_of(self.whole, len(self._of.bundles), seed=1 + self._number)
