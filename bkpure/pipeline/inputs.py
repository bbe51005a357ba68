"""What a configuration names, loaded once and on demand. Everything here is collective."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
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
from ..observation.coverage import Coverage
from ..parallel.comm import on_root
from ..runner.digests import digest
from ..runner.runner import Runner
from ..runner.stage import Given
from ..scans.instrument import NoiseSpectrum
from ..scans.simulate import Signal, simulate_survey
from ..scans.survey import Survey
from ..sky.beams import Beam, BeamTable
from ..sky.harmonics import SkyPatch, alm_lmax, degrees, resized
from ..sky.map_files import MapFile
from ..sky.maps import map_alm, read_sky, require_covered
from ..sky.realise import draw_sky, random_stream
from ..sky.spectra import Spectra, with_lensing
from ..sky.tables import Role, load_spectra
from ..spectra.band_powers import Theory
from .config import Config
from .scans import BundleScans, OwnScans, Scans, Simulator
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


@dataclasses.dataclass(frozen=True)
class Share:
    """What makes a run part of a larger analysis.

    Parameters
    ----------
    whole, bundle, depth_factor
        The run may take one bundle of another's scans, whose noise is then higher by that factor.
    noise_seed
        Added to the seed of its noise simulations, so that they are its own.
    polarization, channel
        In a joint analysis a simulated telescope sees these a_lm of E and B, without the beam. The name of its channel
        keeps its noise its own.
    common_mask
        A further apodization, on the grid's pixels, that channels with different footprints share.
    with_t
        Whether R gets its block for T even if the run itself does not measure T.
    scans
        A survey that takes the place of scans.files, with text that changes when it does.
    """

    whole: "Inputs | None" = None
    bundle: int = 0
    depth_factor: Callable[[], float] = lambda: 1.0
    noise_seed: int = 0
    polarization: Given[Array] | None = None
    channel: str = ""
    common_mask: Given[Array] | None = None
    with_t: bool = False
    scans: tuple[Survey, str] | None = None


class Inputs:
    def __init__(self, config: Config, runner: Runner, share: Share) -> None:
        self.config = config
        self.runner = runner
        self.comm = runner.comm
        self.share = share
        self._temperatures: dict[MapFile, Array] = {}

    @cached_property
    def scans(self) -> Scans:
        if self.share.whole:
            return BundleScans(self.share.whole.scans, self.share.bundle)
        simulator = None
        if self.config.scans.simulate:
            simulator = Simulator(lambda: self.simulated_files, lambda: self._simulator_identity)
        return OwnScans(self.config, self.runner, lambda: self.filters, simulator, self.share.scans)

    @property
    def own_scans(self) -> OwnScans:
        """Those of a run that is no bundle."""
        assert isinstance(self.scans, OwnScans)
        return self.scans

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
    def _beam_table(self) -> BeamTable | None:
        source = self.config.sky.beam
        return on_root(self.comm, source.table) if source else None

    @cached_property
    def beam(self) -> Beam:
        return Beam(self.config.sky.beam_fwhm_arcmin, self._beam_table.values if self._beam_table else None)

    @property
    def beam_identity(self) -> Any:
        """What stands for the beam in a key. Earlier releases took a file of W_l for B_l, so that counts apart."""
        sky = self.config.sky
        if self._beam_table and self._beam_table.squared:
            return [sky.beam, "squared"]
        return sky.beam or sky.beam_fwhm_arcmin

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
            ell = half_plane(self.grid, edges[-1]).ell
            filled = np.histogram(ell, edges)[0] > 0
            if filled.any():
                return edges[np.r_[True, filled]]
            return np.array([2, np.ceil(half_plane(self.grid).ell.max(initial=2)) + 1])
        return edges

    @cached_property
    def spectra(self) -> dict[str, Spectra]:
        """The unlensed, lensed and tensor spectra, without the beam."""
        sky = self.config.sky
        return on_root(self.comm, lambda: {role: load_spectra(getattr(sky, role), role) for role in ROLES})

    @property
    def noise_spectrum(self) -> NoiseSpectrum:
        noise = self.config.noise
        scans = self.config.scans
        rate_hz = scans.simulate.sample_rate_hz if scans.simulate else self.scans.whole.headers[0].rate_hz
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
        sky = self.config.sky
        simulate = self.config.scans.simulate
        return [simulate.seed if simulate else 0, self.sky_lmax, self.beam_identity, sky.lensed]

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
        simulate = self.config.scans.simulate
        fwhm = self.config.sky.beam_fwhm_arcmin
        if simulate is None:
            raise InputError("scans.simulate: missing, and this table is what the simulator needs")
        signal = None
        if simulate.timestreams:
            sky = self.simulated_sky.copy()
            lmax = self.sky_lmax
            if self.share.polarization:
                sky[1:] = resized(self.share.polarization.value, lmax) * self.beam(lmax)[degrees(lmax)]
            signal = Signal(sky, simulate.noise_uk, self.noise_spectrum, simulate.mismatch, fwhm, self.share.channel)
        survey = simulate_survey(simulate, signal)
        survey.check = self.config.scans.check
        return survey

    @cached_property
    def _simulator_identity(self) -> list[str]:
        """Digests of what the simulator's R depends on, and of what its timestreams do."""
        simulate = self.config.scans.simulate
        sky = self.config.sky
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

    @property
    def has_data(self) -> bool:
        """Whether the run maps its own timestreams. Bundles that come with the user's maps do not."""
        given = (self.share.whole or self).config.spectra.given_bundles
        return self.config.has_scans and not given and self.scans.whole.has_data

    @property
    def needs_t(self) -> bool:
        """Whether R has a block for T. From scans it is built only if something reads it."""
        return self.share.with_t or self.config.measures_t or not self.config.has_scans

    @property
    def _level_unknown(self) -> bool:
        """Whether it is left to the data to show the level of their noise."""
        return self.config.noise.kind == "auto" and self.config.noise.depth_nk_deg is None

    @property
    def noise_kind(self) -> str:
        if self.config.noise.kind != "auto":
            return self.config.noise.kind
        if not self.config.has_scans:
            return "none"
        # Bundles are crossed, so they need no flips; and those need every track, and simulations of their own.
        may_flip = not self.share.whole and not self.scans.sample and self.config.simulations.count > 0
        if self._level_unknown and may_flip and self.has_data and len(self.scans.whole.headers) > 1:
            return "signflip"
        return "model"

    @property
    def fits_noise(self) -> bool:
        """Whether differences of the data are to give the level of a model of the noise."""
        if self.share.whole and self.share.whole.config.spectra.given_bundles:
            return self.config.noise.kind == "auto"
        return self._level_unknown and self.has_data

    @property
    def noise_depth(self) -> float | None:
        """The depth of model noise; None if the weights are the timestreams' inverse variances."""
        depth = self.config.noise.depth_nk_deg
        if depth is None and not self.has_data and not (self.share.whole or self).config.spectra.given_bundles:
            depth = PAPER_DEPTH_NK_DEG
        return depth and depth * self.share.depth_factor()

    @property
    def errors_from_matrices(self) -> bool:
        """By default they do where the matrices are made anyway, and describe all that the simulations would."""
        config = self.config
        if config.only_matrices or config.spectra.errors == "simulations":
            return config.only_matrices
        own_noise = any(source.noise not in ("configured", "none") for source in config.spectra.maps)
        beyond_matrices = own_noise or config.simulations.mismatch or config.simulations.lensed
        return config.spectra.optimal and self.noise_kind == "model" and not beyond_matrices

    @property
    def theory(self) -> Theory:
        simulate = self.config.scans.simulate
        simulated_r = simulate.r if simulate and simulate.timestreams else 0.0
        amplitude = self.config.simulations.lensing_amplitude
        return Theory(self.spectra["lensed"], self.spectra["tensor"], amplitude, simulated_r)

    @property
    def masks(self) -> tuple[Any, ...]:
        """What stands for the apodization in a key."""
        return (*self.config.map.masks, *filter(None, [self.share.common_mask]))

    def hits(self, pixels: Array) -> Array | None:
        source = self.config.noise.hits
        grid = self.grid
        hits = on_root(self.comm, lambda: read_apodization(source, grid, pixels)) if source else None
        if source and hits is not None and not hits.any():
            raise InputError(f"{source.file}: noise.hits: zero throughout the observed field")
        return hits

    def apodized(self, coverage: Coverage) -> Coverage:
        table = self.config.map
        grid = coverage.grid
        masks = on_root(
            self.comm,
            lambda: [m if isinstance(m, str) else read_apodization(m, grid, coverage.pixels) for m in table.masks],
        )
        apodized = coverage.apodized(*masks, smoothing_deg=table.smoothing_deg)
        if self.share.common_mask:
            return dataclasses.replace(
                apodized, apodization=apodized.z * self.share.common_mask.value[coverage.pixels, None]
            )
        return apodized


def _trimmed(alm: Array) -> Array:
    """Drop the multipoles that hold none of the power in the second derivatives, and would only cost a finer grid."""
    ell = degrees(alm_lmax(alm))
    tail = np.cumsum(np.bincount(ell, np.abs(alm) ** 2 * ell**4.0)[::-1])[::-1]
    return resized(alm, max(2, int(np.sum(tail > 1e-10 * tail[0]))))
