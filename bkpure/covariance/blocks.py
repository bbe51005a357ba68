"""A symmetric matrix as the blocks of its lower triangle, spread over the ranks' memory or left in a file."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.product import Product, ProductWriter, open_product
from ..parallel import petsc
from ..parallel.comm import Comm, balance, combine, private, together
from ..parallel.exchange import exchange


def block_index(i: int, j: int) -> int:
    """Where block (i, j), j <= i, is in a product's family."""
    return i * (i + 1) // 2 + j


def lower_triangle(count: int) -> list[tuple[int, int]]:
    """The blocks (i, j), j <= i, of `count` block rows, in the order of a product's family."""
    return [(i, j) for i in range(count) for j in range(i + 1)]


def block_shapes(bounds: Array) -> Array:
    i, j = np.tril_indices(len(bounds) - 1)
    return np.column_stack([np.diff(bounds)[i], np.diff(bounds)[j]])


class Covariance:
    """An observed covariance R C R^T in uK^2 (paper, section 5.2). `observed_covariance` makes one.

    Block (i, j), j <= i, has rows bounds[i]:bounds[i + 1] and columns bounds[j]:bounds[j + 1], and is on just one
    rank. Methods are collective.
    """

    def __init__(self, bounds: Array, blocks: Mapping[tuple[int, int], Array], comm: Comm) -> None:
        self.bounds = bounds
        self.order = int(bounds[-1])
        self.count = len(bounds) - 1
        self.comm = comm
        self._blocks = blocks

    def span(self, i: int) -> slice:
        return slice(int(self.bounds[i]), int(self.bounds[i + 1]))

    def _own(self) -> list[tuple[int, int]]:
        """The blocks that are this rank's to work on."""
        return list(self._blocks)

    def _block(self, i: int, j: int) -> Array:
        return self._blocks[i, j]

    def _fetch(self, wanted: list[tuple[int, int]], rank: int) -> dict[tuple[int, int], Array]:
        """These blocks, on `rank`."""
        held = {key: self._blocks[key] for key in wanted if key in self._blocks}
        outgoing: list[Any] = [None] * self.comm.size
        outgoing[rank] = held
        parts = exchange(self.comm, outgoing)
        return {key: block for part in parts if part for key, block in part.items()}

    def panels(self, owners: Array, lower: bool, rows: range | None = None) -> Iterator[tuple[int, Array]]:
        """Yield each block row i, or each of `rows`, on rank owners[i]. Run it to its end.

        A row reaches the diagonal block if `lower`, and else is whole.
        """
        for i in range(self.count) if rows is None else rows:
            up_to_diagonal = [(i, j) for j in range(i + 1)]
            # The rest of the row is the column beneath the diagonal, transposed.
            beneath = [] if lower else [(j, i) for j in range(i + 1, self.count)]
            blocks = self._fetch(up_to_diagonal + beneath, owners[i])
            if owners[i] == self.comm.rank:
                yield i, np.hstack([blocks[key] for key in up_to_diagonal] + [blocks[key].T for key in beneath])

    def trace(self) -> float:
        """The sum of the diagonal, in uK^2."""
        return float(self.diagonal().sum())

    def diagonal(self) -> Array:
        """The variances in uK^2, of shape (order,), on every rank."""
        out = np.zeros(self.order)
        with together(self.comm):
            for i, j in self._own():
                if i == j:
                    out[self.span(i)] = np.diag(self._block(i, i))
        return combine(self.comm, out)

    def multiply(self, vectors: Array) -> Array:
        """The matrix times vectors that every rank holds.

        Parameters
        ----------
        vectors : ndarray, shape (order, k)

        Returns
        -------
        ndarray, shape (order, k)
            The same on every rank.
        """
        out = np.zeros(vectors.shape)
        with together(self.comm):
            for i, j in self._own():
                block = self._block(i, j)
                out[self.span(i)] += block @ vectors[self.span(j)]
                if i != j:
                    out[self.span(j)] += block.T @ vectors[self.span(i)]
        return combine(self.comm, out)

    def petsc(self) -> Any:
        """A copy as a dense PETSc Mat of shape (order, order), distributed by rows. The caller destroys it."""
        owners = balance(np.diff(self.bounds), self.comm.size)
        sizes = petsc.sizes(self.comm, np.diff(self.bounds)[owners == self.comm.rank].sum())
        mat = petsc.libraries(self.comm)[0].Mat().createDense((sizes, sizes), comm=self.comm)
        mat.setUp()
        mat.assemble()
        local = mat.getDenseArray()
        start = mat.getOwnershipRange()[0]
        for i, panel in self.panels(owners, lower=False):
            local[self.bounds[i] - start : self.bounds[i + 1] - start] = panel
        return mat

    def save(self, path: str | Path) -> None:
        """Write the lower triangle as a product (docs/formats.md).

        Parameters
        ----------
        path
            The HDF5 file, which appears whole or not at all.
        """
        self.write(path, "covariance", {})

    def write(self, path: str | Path, kind: str, header: Mapping[str, Any]) -> None:
        families = {"total": block_shapes(self.bounds)}
        writer = ProductWriter(path, kind, self.comm, header, {"bounds": self.bounds}, families)
        with together(self.comm):
            for i, j in self._own():
                writer.put("total", block_index(i, j), self._block(i, j))
        writer.commit()

    @staticmethod
    def load(path: str | Path, comm: Comm, name: str = "total") -> "Covariance":
        """Open a saved covariance on any number of ranks. Its blocks are read when they are needed.

        Parameters
        ----------
        path
            A file that `save` wrote, or a run's covariance.h5, noise_covariance.h5 or sky_covariance.h5.
        comm
            The MPI communicator.
        name
            Which of them, in a file that holds several (docs/formats.md).
        """
        comm = private(comm)
        product = open_product(path, None, comm)
        if not product.kind.endswith("covariance"):
            raise InputError(f"{path}: format: holds a bkpure-{product.kind}, not a bkpure-covariance")
        return StoredCovariance(product, name, comm)


class StoredCovariance(Covariance):
    """Blocks are read when needed, by the rank that needs them."""

    def __init__(self, product: Product, name: str, comm: Comm) -> None:
        if name not in product.shapes:
            raise InputError(f"{product.path}: holds the covariances {list(product.shapes)}, and no {name!r}")
        super().__init__(product.arrays["bounds"], {}, comm)
        self.product = product
        self.name = name

    def _own(self) -> list[tuple[int, int]]:
        return lower_triangle(self.count)[self.comm.rank :: self.comm.size]

    def _block(self, i: int, j: int) -> Array:
        return self.product.block(self.name, block_index(i, j))

    def _fetch(self, wanted: list[tuple[int, int]], rank: int) -> dict[tuple[int, int], Array]:
        blocks = {}
        with together(self.comm):
            if rank == self.comm.rank:
                blocks = {key: self._block(*key) for key in wanted}
        return blocks


def summed(terms: Sequence[tuple[float, StoredCovariance]], diagonal: Array) -> Covariance:
    """Collective: the sum of factors times stored covariances, and of a diagonal, in the ranks' memory."""
    first = terms[0][1]
    blocks = {}
    with together(first.comm):
        for i, j in first._own():
            block = np.zeros(first.product.shapes[first.name][block_index(i, j)])
            for factor, term in terms:
                block += factor * term._block(i, j)
            if i == j:
                block += np.diag(diagonal[first.span(i)])
            blocks[i, j] = block
    return Covariance(first.bounds, blocks, first.comm)
