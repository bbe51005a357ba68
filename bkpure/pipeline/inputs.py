"""What a configuration names, loaded once and on demand. Everything here is collective."""

import dataclasses
import hashlib
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..estimators.flat import half_plane
from ..filters.chain_track import cell_arcmin
from ..filters.settings import Filters
from ..grids.fits import read_apodization
from ..grids.grid import Grid, RaDecGrid
from ..io.hdf5 import reading
from ..observation.coverage import Coverage
from ..observation.splits import bundles
from ..parallel.comm import on_root
from ..runner.digests import digest
from ..runner.runner import Runner
from ..runner.stage import Given
from ..scans.files import NUMERIC, linked_files, open_survey, read_scanset
from ..scans.instrument import NoiseSpectrum
from ..scans.scanset import PER_SAMPLE
from ..scans.simulate import Signal, simulate_survey
from ..scans.survey import Survey
from ..sky.beams import Beam, read_beam
from ..sky.harmonics import SkyPatch, alm_lmax, degrees, resized
from ..sky.map_files import MapFile
from ..sky.maps import map_alm, read_sky, require_covered
from ..sky.realise import draw_sky, random_stream
from ..sky.spectra import Spectra, with_lensing
from ..sky.tables import Role, load_spectra
from .config import Config
from .simulated_scans import SimulatedFiles
from .sources import CmbjlFile, MatrixSource, SavedMatrices, ScanSource, ToastFiles

MAX_SKY_LMAX = 2500
FAINT_BEAM = 3e-4
"""Simulated skies and templates stop at the multipole where the beam falls below this."""
THINNING_BEAM = 0.05
ROLES: tuple[Role, ...] = ("unlensed", "lensed", "tensor")
PAPER_BINS = tuple(range(20, 336, 35))
PAPER_DEPTH_NK_DEG = 87.0
PAPER_WINDOW_LMAX = 700


def scanset_digests(path: str) -> list[str]:
    """Digests of what R depends on, of the timestreams, and of what only a filter chain reads.

    Without its weights, a timestream is in the first too.
    """
    scanset = read_scanset(path, check=False)
    parts = {}
    with reading(path):
        for name in NUMERIC:
            if (values := getattr(scanset, name)) is not None:
                state = hashlib.sha256(f"{values.dtype} {values.shape}".encode())
                rows = map(partial(scanset.row, name), range(len(scanset.pairs))) if name in PER_SAMPLE else [values]
                for row in rows:
                    state.update(np.ascontiguousarray(row).tobytes())
                parts[name] = state.hexdigest()
    data = {name: parts.get(name) for name in scanset.streams}
    timing = [parts.pop(name, None) for name in ("time", "sweeps")]
    geometry = {name: value for name, value in parts.items() if name not in data or f"weight_{name}" not in parts}
    labels = [
        scanset.phase,
        scanset.polconv,
        scanset.deck,
        list(scanset.pairs),
        *[scanset.sky_frame] * scanset.demodulated,
    ]
    parameters = {name: hashlib.sha256(values.tobytes()).hexdigest() for name, values in scanset.parameters.items()}
    return [digest([geometry, *labels]), digest(data), digest([timing, parameters])]


@dataclasses.dataclass(frozen=True)
class Share:
    """What makes a run part of a larger analysis.

    It may take one `bundle` of the scans of a `whole` run, whose noise is then higher by the `depth_factor`. In a joint
    analysis a simulated telescope sees this `polarization`: a_lm of E and B, without the beam. The name of its
    `channel` keeps its noise its own.
    """

    whole: "Inputs | None" = None
    bundle: int = 0
    depth_factor: Callable[[], float] = lambda: 1.0
    polarization: Given[Array] | None = None
    channel: str = ""


class Inputs:
    def __init__(self, config: Config, runner: Runner, share: Share) -> None:
        self.config, self.runner, self.comm, self.share = config, runner, runner.comm, share
        self._temperatures: dict[MapFile, Array] = {}

    def close(self) -> None:
        """Let go of the scanset files, so that the caller may change them."""
        if "survey" in vars(self):
            self.survey.open.cache_clear()

    @cached_property
    def source(self) -> MatrixSource:
        config = self.config
        scans = config.scans
        choice = config.purifier.rows
        if scans.toast_matrix:
            return ToastFiles(choice, self.comm, scans.toast_matrix)
        if scans.cmbjl_matrix:
            return CmbjlFile(choice, self.comm, scans.cmbjl_matrix)
        if scans.coadd:
            return SavedMatrices(choice, self.comm, scans.coadd)
        return ScanSource(choice, config.grid, config.sky.nside, config.sky.interpolation)

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def nside(self) -> int:
        return self.source.nside

    @cached_property
    def beam(self) -> Beam:
        source = self.config.sky.beam
        table = on_root(self.comm, lambda: read_beam(source.file, source.column, source.check)) if source else None
        return Beam(self.config.sky.beam_fwhm_arcmin, table)

    @cached_property
    def beam_lmax(self) -> int:
        return max(2, int(np.flatnonzero(np.abs(self.beam(MAX_SKY_LMAX)) >= FAINT_BEAM)[-1]))

    @property
    def sky_lmax(self) -> int:
        """The band limit of the simulated telescope's sky."""
        return min(self.beam_lmax, max(3 * self.nside - 1, 2))

    @property
    def simulation_lmax(self) -> int:
        return self.config.simulations.lmax or self.sky_lmax

    @property
    def window_lmax(self) -> int:
        """The paper's 700, or twice the last bin edge; less where the beam's power is 1e-3 of that at this edge."""
        edge = int(self.bins[-1])
        beam = np.abs(self.beam(max(PAPER_WINDOW_LMAX, 2 * edge)))
        lmax = min(self.simulation_lmax, int(np.flatnonzero(beam >= 0.03 * beam[edge])[-1]))
        lmax = self.source.within_sky(self.source.choice.window_lmax(lmax, edge))
        return self.config.windows.lmax or lmax

    @cached_property
    def bins(self) -> Array:
        """The edges in l: as given, or those of the paper's that the pixels and the sky's band limit resolve."""
        if self.config.spectra.bins:
            return np.array(self.config.spectra.bins)
        top = min(0.85 * np.pi / self.grid.resolution, self.simulation_lmax, self.source.choice.highest_edge)
        edges = np.array([edge for edge in PAPER_BINS if edge <= top], float)
        if len(edges) < 3:
            edges = np.unique(np.round(np.linspace(max(2, top / 5), max(top, 4), 4)))
        if isinstance(self.grid, RaDecGrid):
            # On a small map a band may hold no Fourier mode, and then joins the next.
            ell = np.hypot(*half_plane(self.grid, edges[-1])[2:])
            filled = np.histogram(ell, edges)[0] > 0
            if filled.any():
                return edges[np.r_[True, filled]]
            return np.array([2, np.ceil(np.hypot(*half_plane(self.grid)[2:]).max(initial=2)) + 1])
        return edges

    @cached_property
    def spectra(self) -> dict[str, Spectra]:
        """The unlensed, lensed and tensor spectra, without the beam."""
        sky = self.config.sky
        return on_root(self.comm, lambda: {role: load_spectra(getattr(sky, role), role) for role in ROLES})

    @property
    def noise_spectrum(self) -> NoiseSpectrum:
        noise, scans = self.config.noise, self.config.scans
        rate_hz = scans.simulate.sample_rate_hz if scans.simulate else self.survey.headers[0].rate_hz
        rate_hz = noise.sample_rate_hz or rate_hz or NoiseSpectrum.sample_rate_hz
        return NoiseSpectrum(noise.knee_sum_hz, noise.knee_diff_hz, noise.slope, rate_hz)

    @cached_property
    def filters(self) -> Filters:
        """By default a chain is thinned to suit the multipole where the beam, or the sky's pixels, cut the sky off."""
        filters = self.config.filters.filters
        if filters.low_rank or filters.thin_arcmin is not None:
            return filters
        lmax = np.flatnonzero(np.abs(self.beam(3 * self.nside)) >= THINNING_BEAM)[-1]
        return dataclasses.replace(filters, thin_arcmin=min(cell_arcmin(max(int(lmax), 2)), 600.0))

    @cached_property
    def simulated_sky(self) -> Array:
        """The a_lm of the simulated telescope's sky: Gaussian, with the lensed spectra plus r times the tensor BB."""
        simulate = self.config.scans.simulate
        total = self.simulated_spectra(self.sky_lmax).smoothed(self.beam(self.sky_lmax))
        return draw_sky(total, random_stream(simulate.seed if simulate else 0, "the sky"))

    def simulated_spectra(self, lmax: int) -> Spectra:
        simulate = self.config.scans.simulate
        lensed, tensor = (self.spectra[name].smoothed(np.ones(lmax + 1)) for name in ("lensed", "tensor"))
        bb = self.simulated_lensing * lensed.bb + (simulate.r if simulate else 0) * tensor.bb
        return dataclasses.replace(lensed, bb=bb)

    @property
    def simulated_lensing(self) -> float:
        own = self.config.scans.simulate.lensing_amplitude if self.config.scans.simulate else None
        return self.config.simulations.lensing_amplitude if own is None else own

    @property
    def lensed(self) -> Spectra:
        """Those of the sky with r = 0 that the analysis assumes."""
        return with_lensing(self.spectra, self.config.simulations.lensing_amplitude)["lensed"]

    def temperature_identity(self, source: str | MapFile | None) -> Any:
        """What stands for a temperature sky in a key."""
        if source != "simulated":
            return source and [source, self._template_lmax]
        sky, simulate = self.config.sky, self.config.scans.simulate
        return [simulate.seed if simulate else 0, self.sky_lmax, sky.beam or sky.beam_fwhm_arcmin, sky.lensed]

    @property
    def _template_lmax(self) -> int:
        return min(MAX_SKY_LMAX, max(3 * self.nside - 1, self.beam_lmax))

    def temperature(self, source: str | MapFile, patch: SkyPatch) -> Array:
        """The a_lm of a temperature map, which must cover the scanned field."""
        if not isinstance(source, MapFile):
            return self.simulated_sky[0]
        lmax = self._template_lmax

        def load() -> Array:
            sky = read_sky(source)
            if not sky.has_t:
                raise InputError(f"{source.file}: holds only Q and U, where a temperature map is needed")
            require_covered(sky, patch.nside, patch.pixels, slice(1))
            return _trimmed(map_alm(sky.values[:1], lmax, sky.frame)[0])

        if source not in self._temperatures:
            self._temperatures[source] = on_root(self.comm, load)
        return self._temperatures[source]

    @cached_property
    def simulated_survey(self) -> Survey:
        simulate, fwhm = self.config.scans.simulate, self.config.sky.beam_fwhm_arcmin
        if simulate is None:
            raise InputError("scans.simulate: missing, and this table is what the simulator needs")
        signal = None
        if simulate.timestreams:
            sky, lmax = self.simulated_sky.copy(), self.sky_lmax
            if self.share.polarization:
                sky[1:] = resized(self.share.polarization.value, lmax) * self.beam(lmax)[degrees(lmax)]
            signal = Signal(sky, simulate.noise_uk, self.noise_spectrum, simulate.mismatch, fwhm, self.share.channel)
        survey = simulate_survey(simulate, signal)
        survey.check = self.config.scans.check
        return survey

    @cached_property
    def _simulator_identity(self) -> list[str]:
        """Digests of what the simulator's R depends on, and of what its timestreams do."""
        simulate, sky = self.config.scans.simulate, self.config.sky
        assert simulate is not None
        settings = self.runner.identity(simulate)
        data = [settings.pop(name) for name in ("timestreams", "r", "mismatch", "noise_uk")]
        data += self.runner.identity([self.temperature_identity("simulated"), sky.tensor, self.noise_spectrum])
        data += [self.simulated_lensing] * (self.simulated_lensing != 1)
        data += self.runner.identity([self.share.polarization, self.share.channel]) if self.share.polarization else []
        geometry = [settings, simulate.noise_uk if simulate.timestreams else 0]
        return [digest(geometry), digest([geometry, data, sky.beam_fwhm_arcmin] if simulate.timestreams else None)]

    @property
    def simulated_files(self) -> SimulatedFiles:
        files = self.config.scans.files
        pattern = files if isinstance(files, Path) else self.config.output / "scans" / "*.h5"
        return SimulatedFiles(self.simulated_survey, pattern, digest(self._simulator_identity), self.comm)

    @cached_property
    def survey(self) -> Survey:
        """The scans. The simulator's files are written first, if they are wanted."""
        scans = self.config.scans
        if whole := self.share.whole:
            return whole.survey.part(bundles(whole.survey, whole.config.spectra.bundles)[self.share.bundle])
        if not self.config.has_scans:
            raise InputError("scans: this needs scansets, and the configuration gives a ready-made matrix")
        if not scans.files:
            return self.simulated_survey
        if scans.simulate:
            self.simulated_files.write(self.runner.workspace, self.runner.control)
        return open_survey(
            scans.files, self.comm, "uK" if scans.simulate else scans.unit, scans.check, scans.sample_rate_hz
        )

    @cached_property
    def scans_identity(self) -> list[str]:
        """Digests of what R depends on in the scans, and of their timestreams."""
        if whole := self.share.whole:
            return [digest([each, self.share.bundle, whole.config.spectra.bundles]) for each in whole.scans_identity]
        if not self.config.scans.files:
            return self._simulator_identity
        digests = self.runner.digests.of([header.name for header in self.survey.headers], scanset_digests, linked_files)
        unit = [self.config.scans.unit] if self.config.scans.unit else []
        geometry, data, timing = (digest([*column, *unit]) for column in zip(*digests, strict=True))
        return [
            geometry if self.filters.low_rank else digest([geometry, timing, self.config.scans.sample_rate_hz]),
            data,
        ]

    @property
    def has_data(self) -> bool:
        return self.config.has_scans and self.survey.has_data

    @property
    def noise_kind(self) -> str:
        if self.config.noise.kind != "auto":
            return self.config.noise.kind
        if self.has_data and len(self.survey.headers) > 1 and self.config.noise.depth_nk_deg is None:
            return "signflip"
        return "model" if self.config.has_scans else "none"

    @property
    def noise_depth(self) -> float | None:
        """The depth of model noise; None if the weights are the timestreams' inverse variances."""
        depth = self.config.noise.depth_nk_deg or (None if self.has_data else PAPER_DEPTH_NK_DEG)
        return depth and depth * self.share.depth_factor()

    def hits(self, pixels: Array) -> Array | None:
        source, grid = self.config.noise.hits, self.grid
        hits = on_root(self.comm, lambda: read_apodization(source, grid, pixels)) if source else None
        if source and hits is not None and not hits.any():
            raise InputError(f"{source.file}: noise.hits: zero throughout the observed field")
        return hits

    def apodized(self, coverage: Coverage) -> Coverage:
        table, grid = self.config.map, coverage.grid
        masks = on_root(
            self.comm,
            lambda: [m if isinstance(m, str) else read_apodization(m, grid, coverage.pixels) for m in table.masks],
        )
        return coverage.apodized(*masks, smoothing_deg=table.smoothing_deg)


def _trimmed(alm: Array) -> Array:
    """Drop the multipoles that hold none of the power in the second derivatives, and would only cost a finer grid."""
    ell = degrees(alm_lmax(alm))
    tail = np.cumsum(np.bincount(ell, np.abs(alm) ** 2 * ell**4.0)[::-1])[::-1]
    return resized(alm, max(2, int(np.sum(tail > 1e-10 * tail[0]))))
