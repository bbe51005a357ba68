"""The stages from the scans to the matrices R and N."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...grids.lattice import CUBIC
from ...io.checkpoint import Checkpoint
from ...observation.coverage import Coverage
from ...observation.footprint import Footprint
from ...observation.rows import MapRows
from ...observation.splits import Splits
from ...observation.tiling import Tiling
from ...obsmat.coarse_sky import coarse_response
from ...parallel.comm import on_root
from ...runner.runner import Runner
from ...runner.stage import Given
from ...scans.instrument import NoiseSpectrum
from ...sky.map_files import MapFile
from ...spectra.sampling import sampling_window
from ..config import Config
from ..inputs import Inputs
from ..observed import ObservedMap
from ..sources import Layout, ReadySource
from ..stages.matrices import ApodizedMatrix, ReadyMatrixStage, ScanMatrixStage, SplitsStage
from ..stages.optimal import DiagonalNoiseStage, ScanNoiseStage
from ..stages.sampling import WholeFootprintStage
from ..stages.scans import FootprintStage, MapStage, ScanPass


class ScanWiring:
    """Makes each stage when it is first asked for, so that a command reads only the input that it needs.

    `bundle_matrices` gives the stored R of the run's bundles, where those add up to its own.
    """

    def __init__(
        self, config: Config, inputs: Inputs, runner: Runner, bundle_matrices: Callable[[], Sequence[Path] | None]
    ) -> None:
        self.config = config
        self.inputs = inputs
        self.runner = runner
        self._bundle_matrices = bundle_matrices
        scans = inputs.scans
        self.beam = Given(lambda: inputs.beam, lambda: inputs.beam_identity)
        self._survey = Given(lambda: scans.survey, lambda: scans.identity)
        self._timestreams = Given(lambda: None, lambda: scans.whole_identity.timestreams)
        self._grid = Given(lambda: config.grid, config.grid.describe)
        self._filters = inputs.filters if config.has_scans else config.filters.filters
        self._template = self._temperature(config.filters.template if self._filters.deproject else None)
        self.sampling_window = cache(self._sampling_window)

    @cached_property
    def first_pass(self) -> Footprint:
        product = self.runner.product(self.footprint)
        return Footprint.restored(product.header, product.arrays)

    @cached_property
    def layout(self) -> Layout:
        """The unapodized weights and the shape of R as its source gives it, which are known before R is built."""
        source = self.inputs.source
        if not isinstance(source, ReadySource):
            return self.first_pass.coverage, self.first_pass.tiling
        # A stored R that is still on pixels has its source's layout, and is far quicker to ask.
        product = None if source.choice.holds_apodization else self.runner.current(self.obsmat)
        if product:
            return Coverage.restored(product.header, product.arrays), Tiling.restored(product.header, product.arrays)
        return source.layout()

    @cached_property
    def coverage(self) -> Coverage:
        """With the apodization."""
        return self.inputs.apodized(self.layout[0])

    @cached_property
    def rows(self) -> MapRows:
        return self.config.purifier.rows.on(self.coverage)

    @cached_property
    def tiling(self) -> Tiling:
        """Of the stage obsmat's R."""
        tiling = self.inputs.source.stored_tiling(self.layout)
        if not self.inputs.needs_t:
            return tiling.without_t()
        return tiling

    @cached_property
    def _stored_rows(self) -> Given[MapRows] | None:
        """R's rows, if the stored R depends on their apodization."""
        table = self.config.map
        choice = self.config.purifier.rows
        if not choice.holds_apodization:
            return None
        identity = [choice.spacing_deg, self.inputs.masks, table.smoothing_deg]
        if choice.degree != CUBIC:
            identity.append(choice.degree)
        return Given(lambda: self.rows, lambda: identity)

    def _temperature(self, source: str | MapFile | None) -> Given[Array | None]:
        return Given(
            lambda: self.inputs.temperature(source, self.layout[1].sky) if source else None,
            lambda: self.inputs.temperature_identity(source),
        )

    @cached_property
    def _scan_pass(self) -> ScanPass:
        return ScanPass(
            scans=self._survey, map=self._grid, filters=self._filters, template=self._template, footprint=self.footprint
        )

    @cached_property
    def _recorded_pass(self) -> ScanPass:
        """That over the recorded timestreams, which a sample of the tracks cannot stand in for."""
        if not self.inputs.scans.sample:
            return self._scan_pass
        return replace(self._scan_pass, scans=self.whole_footprint.scans, footprint=self.whole_footprint)

    @cached_property
    def matrix(self) -> ApodizedMatrix:
        table = self.config.map
        return ApodizedMatrix(
            obsmat=self.obsmat,
            apodization=self.inputs.masks,
            smoothing_deg=table.smoothing_deg if "inverse-variance" in table.masks else None,
            rows=Given(lambda: self.rows),
        )

    def _sampling_window(self, lmax: int) -> Array:
        """The factor on B_l with which R responds to a sky as timestreams do; 1 if the simulations go through R."""
        if self.config.simulation_kind != "timestream":
            return np.ones(lmax + 1)
        window = sampling_window(self.layout[0], *self.inputs.source.sampling, lmax)
        if self.inputs.source.coarse_nside:
            window /= coarse_response(self.layout[1].sky, self.inputs.source.coarse_nside, lmax)
        return window

    @cached_property
    def noise_maps(self) -> list[list[ObservedMap]]:
        """Those of each of spectra.maps."""
        return on_root(self.runner.comm, lambda: [source.noise_maps() for source in self.config.spectra.maps])

    @cached_property
    def _first_noise_maps(self) -> Given[list[ObservedMap]]:
        first = next(filter(None, self.noise_maps), [])
        return Given(lambda: first, lambda: first)

    def _noise_beside_matrix(self) -> tuple[NoiseSpectrum, Checkpoint] | None:
        stage = self.noise_covariance if "noise_covariance" in self.runner.pending else None
        return (stage.spectrum, self.runner.job(stage).checkpoint()) if isinstance(stage, ScanNoiseStage) else None

    @cached_property
    def footprint(self) -> FootprintStage:
        filters = self._filters
        choice = self.config.purifier.rows
        return FootprintStage(
            scans=self._survey,
            map=self._grid,
            filters=Given(
                lambda: filters, lambda: self.runner.identity(filters) | {"deproject": bool(filters.deproject)}
            ),
            nside=self.inputs.source.sampling[0],
            interpolation=self.inputs.source.sampling[1],
            basis_deg=choice.spacing_deg,
            spline_degree=choice.degree if choice.lattice else CUBIC,
            check_timestreams=bool(self.config.scans.files),
        )

    @cached_property
    def whole_footprint(self) -> WholeFootprintStage:
        scans = self.inputs.scans
        whole = Given(lambda: scans.whole, lambda: scans.whole_identity.geometry)
        return WholeFootprintStage(**vars(replace(self.footprint, scans=whole)))

    @cached_property
    def map(self) -> MapStage:
        return MapStage(scans=self._recorded_pass, timestreams=self._timestreams)

    @cached_property
    def obsmat(self) -> ScanMatrixStage | ReadyMatrixStage:
        scans = self.config.scans
        source = self.inputs.source
        if isinstance(source, ReadySource):
            return ReadyMatrixStage(
                toast_matrix=scans.toast_matrix,
                coadd=scans.coadd,
                cmbjl_matrix=scans.cmbjl_matrix,
                basis=self._stored_rows,
                source=Given(lambda: source),
                layout=Given(lambda: self.layout),
            )
        return ScanMatrixStage(
            footprint=self.footprint,
            filters=self._filters,
            template=self._template,
            basis=self._stored_rows,
            coarse_nside=source.coarse_nside,
            temperature=self.inputs.needs_t,
            noise=Given(self._noise_beside_matrix),
            bundles=Given(self._bundle_matrices),
            with_noise=self.config.spectra.optimal or self.config.only_matrices,
        )

    @cached_property
    def noise_covariance(self) -> ScanNoiseStage | DiagonalNoiseStage:
        config = self.config
        table = config.map
        if isinstance(self.obsmat, ScanMatrixStage):
            spectrum = replace(self.inputs.noise_spectrum, knee_sum_hz=0.0)
            return ScanNoiseStage(
                whole=self.obsmat,
                spectrum=spectrum if spectrum.knee_diff_hz else NoiseSpectrum(),
                coverage=Given(lambda: self.coverage, lambda: [self.inputs.masks, table.smoothing_deg]),
                footprint=self.footprint,
            )
        hits = Given(lambda: self.inputs.hits(self.coverage.pixels), lambda: config.noise.hits)
        return DiagonalNoiseStage(matrix=self.matrix, hits=hits, noise_maps=self._first_noise_maps)

    @cached_property
    def splits(self) -> SplitsStage:
        if not self.config.splits.by or not isinstance(self.obsmat, ScanMatrixStage):
            raise InputError('splits.by: needs scans, and the names of some splits, such as "time"')
        return SplitsStage(whole=self.obsmat, splits=self._splits, footprint=self.footprint)

    @cached_property
    def _splits(self) -> Given[Splits]:
        """The digests of scansets leave out their labels, so a split by one also counts by its halves."""
        splits = self.config.splits

        def identity() -> Any:
            halves = splits.assignments(self.inputs.scans.whole)
            return [splits, halves] if halves else splits

        return Given(lambda: splits, identity)
