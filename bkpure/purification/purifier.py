"""A purifier: the projectors on pure E and on pure B, for the maps of one coverage."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array, ratio
from ..covariance.blocks import Covariance
from ..covariance.whitening import whitened
from ..errors import InputError
from ..io.product import Product, ProductWriter, open_product
from ..observation.coverage import Coverage
from ..observation.row_choice import RowChoice
from ..observation.rows import LinearMap, MapRows, as_rows
from ..parallel.comm import Comm, private, together
from ..parallel.progress import Control
from ..settings import registered
from ..sky.spectra import Spectra
from .eigen import Eigenvectors
from .method import MODES, Mode, Projector, PurifierMethod
from .resolvent import Resolvent, choose_regularization
from .sources import blind_spots, blinded


class Purifier:
    """The symmetric operators Pi_E and Pi_B on the apodized maps of one coverage (paper, section 6.1).

    `eigen_purifier` and `resolvent_purifier` make one. `info` says how it was made: its method, solver, sigma2 and
    largest residual. On a smooth basis, `project` acts on a map's coordinates in it. Methods are collective.
    """

    def __init__(
        self,
        map_rows: MapRows,
        parts: Mapping[Mode, Projector],
        spots: Mapping[Mode, Array],
        info: Mapping[str, Any],
        comm: Comm,
    ) -> None:
        self.map_rows = map_rows
        self.coverage = map_rows.coverage
        self.rows = map_rows.row_coverage
        self.parts = dict(parts)
        self.info = dict(info)
        self.comm = comm
        self._spots = dict(spots)
        """For each part, the `blind_spots` that take the sources out of it."""

    @classmethod
    def of(
        cls,
        method: PurifierMethod,
        coverage: Coverage | MapRows,
        e: Covariance,
        b: Covariance,
        control: Control | None = None,
        sources: Array | None = None,
        forecast: Callable[[LinearMap], float] | None = None,
    ) -> "Purifier":
        """Make a purifier by any method.

        Parameters
        ----------
        method
            The method, with its settings.
        coverage
            That of the apodized matrix that made the covariances.
        e, b
            The observed covariances of an E-only and of a B-only sky, in uK^2.
        sources : ndarray, shape (n_observed, n_mode), optional
            Polarization vectors that both projectors are to remove wholly.
        forecast
            The total error on r of the B of maps that are weighted thus. A regularization of "auto" needs it.
        """
        rows = as_rows(coverage)
        if not e.order == b.order == rows.order:
            raise InputError(f"covariance: orders {e.order} and {b.order} differ from the map's {rows.order}")
        removed = np.zeros((rows.order, 0)) if sources is None else sources
        e = whitened(e, rows)
        b = whitened(b, rows)

        def total_error(projector: Projector, modes: Array = removed) -> float:
            assert forecast is not None
            project = blinded(projector.project, blind_spots(projector.project, modes))
            whitening = rows.vector_whitening
            return forecast(
                LinearMap(
                    lambda vectors: project(whitening.apply(vectors)),
                    lambda coordinates: whitening.transpose(project(coordinates)),
                )
            )

        info: dict[str, Any] = {"method": method.kind, "solver": method.kind}
        if method.needs_forecast and forecast:
            choice = choose_regularization(e, b, total_error, control)
            method = replace(method, regularization=choice.value)  # type: ignore[type-var]
            info |= choice.facts("regularization")
        parts, facts = method.build(e, b, control)
        if removed.size and forecast:
            info["sources_cost"] = total_error(parts["B"]) / total_error(parts["B"], removed[:, :0])
        spots = {mode: blind_spots(part.project, removed) for mode, part in parts.items()}
        return cls(rows, parts, spots, info | facts | rows.stored(), e.comm)

    def as_maps(self, vectors: Array) -> Array:
        """Compact maps, with no T, of the vectors that it projects."""
        empty = np.zeros((len(self.rows.pixels), 3, vectors.shape[1]))
        return self.map_rows.synthesis.apply(self.rows.with_vectors(empty, vectors))

    def project(self, vectors: Array, mode: Mode = "B") -> Array:
        """Pi times polarization vectors.

        Parameters
        ----------
        vectors : ndarray, shape (n_observed, k)
            Apodized Q and U of each polarized pixel in turn, the same on every rank.
        mode
            The kind of mode to keep.

        Returns
        -------
        ndarray, shape (n_observed, k)
        """
        if mode not in self.parts:
            raise InputError(f"mode: {mode!r} is not one of this purifier's {list(self.parts)}")
        return blinded(self.parts[mode].project, self._spots[mode])(vectors)

    def apply(self, maps: Array, mode: Mode = "B") -> Array:
        """The same on compact maps. T passes unchanged."""
        vectors = self.rows.vectors(self.map_rows.coordinates(maps))
        pure = self.as_maps(self.project(vectors, mode))
        pure[:, 0] = maps[:, 0]
        return pure

    def purify(self, maps: Array, mode: Mode = "B") -> Array:
        """Purify observed maps.

        Parameters
        ----------
        maps : ndarray, shape (3, n_grid_pixel) or (k, 3, n_grid_pixel)
            Apodized T, Q and U in uK and COSMO, with no holes in Q and U inside the observed field.
        mode
            The kind of mode to keep.

        Returns
        -------
        ndarray, of the same shape
            T is unchanged, and Q and U are NaN where unobserved.
        """
        self.coverage.require_complete(maps)
        pure = self.coverage.expand(self.apply(self.coverage.compact(maps), mode)).reshape(np.shape(maps))
        pure[..., 0, :] = np.asarray(maps)[..., 0, :]
        return pure

    def save(self, path: str | Path, header: Mapping[str, Any] | None = None) -> None:
        """Write the eigenvectors or the factors as a product; the projectors themselves are never formed.

        Parameters
        ----------
        path
            The HDF5 file, which appears whole or not at all.
        header
            Entries to add to its record of provenance.
        """
        own, arrays = self.coverage.stored()
        stored = {mode: part.stored(mode) for mode, part in self.parts.items()}
        for part in stored.values():
            arrays |= part.arrays
        arrays |= {f"blind_spots_{mode}": spots for mode, spots in self._spots.items() if spots.size}
        families = {str(mode): part.shapes for mode, part in stored.items()}
        entries = {**(header or {}), **own, "purifier": self.info}
        writer = ProductWriter(path, "purifier", self.comm, entries, arrays, families)
        with together(self.comm):
            for mode, part in stored.items():
                for index, block in part.blocks.items():
                    writer.put(mode, index, block)
        writer.commit()

    @classmethod
    def restored(
        cls, product: Product, comm: Comm, modes: tuple[Mode, ...] = MODES, rows: MapRows | None = None
    ) -> "Purifier":
        """Its rows are made again, unless they are given."""
        info = product.header["purifier"]
        method = registered(PurifierMethod).get(info["method"])  # type: ignore[type-abstract]
        if method is None:
            raise InputError(
                f"{product.path}: was made by the method {info['method']!r}; import the plugin that has it"
            )
        with together(comm):
            parts = {mode: method.restore(product, mode, comm) for mode in modes if mode in product.shapes}
        if rows is None:
            rows = RowChoice.restored(info).on(Coverage.restored(product.header, product.arrays))
        spots = {mode: product.arrays.get(f"blind_spots_{mode}", np.zeros((rows.order, 0))) for mode in parts}
        return cls(rows, parts, spots, info, comm)

    @classmethod
    def load(cls, path: str | Path, comm: Comm = None, modes: tuple[Mode, ...] = MODES) -> "Purifier":
        """Read a saved purifier, on any number of ranks.

        Parameters
        ----------
        path
            A file that `save` wrote, or a run's purifier.h5.
        comm
            The MPI communicator; by default that of all ranks, or of this process where there is no MPI.
        modes
            Those to read. One alone takes half the memory.
        """
        comm = private(comm)
        return cls.restored(open_product(path, "purifier", comm), comm, modes)


def red_spectra(beam: Array) -> tuple[Spectra, Spectra]:
    """The spectra from which the paper makes its purifier: C_l = B_l^2 / l^2 (section 6.1).

    Parameters
    ----------
    beam : ndarray, shape (lmax + 1,)
        B_l.

    Returns
    -------
    e, b : Spectra
        With that power in E alone, and in B alone.
    """
    power = ratio(beam**2, np.arange(len(beam)) ** 2.0)
    return Spectra(ee=power), Spectra(bb=power)


def eigen_purifier(
    coverage: Coverage,
    e: Covariance,
    b: Covariance,
    regularization: float = 0.01,
    fraction: float = 0.25,
    solver: Literal["slepc", "lapack"] = "slepc",
    petsc_options: str = "",
    control: Control | None = None,
) -> Purifier:
    """Collective: the paper's purifier, from the ends of (C_B + sigma^2) x = lambda (C_E + sigma^2) x (section 6.1).

    Parameters
    ----------
    coverage
        That of the apodized matrix that made the covariances.
    e, b
        The observed covariances C_E and C_B of an E-only and of a B-only sky, in uK^2.
    regularization
        sigma^2 over the mean diagonal of the two.
    fraction
        The share of all modes that is kept at each end.
    solver
        SLEPc on all ranks, or LAPACK on the node of rank 0.
    petsc_options
        For SLEPc, as on its command line.
    """
    return Purifier.of(Eigenvectors(solver, regularization, fraction, petsc_options), coverage, e, b, control)


def resolvent_purifier(
    coverage: Coverage, e: Covariance, b: Covariance, regularization: float = 1e-4, control: Control | None = None
) -> Purifier:
    """Collective: Pi_B = sigma^2 (C_E + sigma^2)^-1 and Pi_E = sigma^2 (C_B + sigma^2)^-1, as Cholesky factors.

    It is a smooth form of the cut on eigenvalues in the paper's section 6.1, and far cheaper.

    Parameters
    ----------
    coverage
        That of the apodized matrix that made the covariances.
    e, b
        The observed covariances C_E and C_B of an E-only and of a B-only sky, in uK^2.
    regularization
        sigma^2 over the mean diagonal of the two. In a configuration file the default is 0.01 instead.
    """
    return Purifier.of(Resolvent(regularization), coverage, e, b, control)
