"""R for skies up to some multipole, in whichever coordinates of the sky make it smallest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..arrays import Array
from ..observation.coverage import Block
from ..parallel import node
from ..parallel.comm import together
from ..sky.longitudes import ArcCoordinates, Coordinates, PixelCoordinates, arc_sizes
from .matrix import ObservationMatrix
from .tiles import TiledRows

SPARE_SHARE = 1 / 8
"""A matrix that must be kept is copied only if it takes less than this share of a node's memory."""


@dataclass(frozen=True, eq=False)
class BandLimitedMatrix(TiledRows):
    """R, with the `coordinates` of a band-limited sky for its columns."""

    coordinates: Coordinates

    @cached_property
    def columns(self) -> dict[int, list[Array]]:
        return {c: [self.coordinates.columns(pixels) for pixels in self.tiling.columns[c]] for c in self.tiles}

    @property
    def n_column(self) -> int:
        return len(self.coordinates.ring)


def _room_for_copy(matrix: ObservationMatrix) -> bool:
    comm = matrix.comm
    on_node = 8 * matrix.tiling.entries.sum() * len(node.neighbours(comm)) / comm.size
    return all(comm.allgather(on_node < SPARE_SHARE * node.memory_limit()[0]))


def band_limited(
    matrix: ObservationMatrix, lmax: int, components: Sequence[int] | None = None, use_up: bool = False
) -> BandLimitedMatrix:
    """Collective: these blocks of the matrix, by default all that it has.

    With `use_up` the matrix loses its own tiles, each freed to make room.
    """
    tiling = matrix.tiling
    comm = matrix.comm
    components = components or tiling.blocks
    if Block.T in components:
        matrix.require_t("a covariance or window of T")
    coordinates: Coordinates = PixelCoordinates(tiling.sky)
    arcs_are_smaller = arc_sizes(tiling.sky, lmax, tiling.columns[max(components)]) is not None
    if arcs_are_smaller and (use_up or _room_for_copy(matrix)):
        coordinates = ArcCoordinates(tiling.sky, lmax, comm)
    tiles = {block: dict(matrix.tiles[block]) for block in components}
    if use_up:
        matrix.tiles.clear()
    with together(comm):
        for block, own in tiles.items():
            for tile in own:
                columns = tiling.columns[block][tile]
                height = len(own[tile])
                by_column = own[tile].reshape(height, len(columns), block)
                own[tile] = coordinates.convert(by_column, columns).reshape(height, -1)
    return BandLimitedMatrix(matrix.coverage, tiling, tiles, comm, coordinates)
