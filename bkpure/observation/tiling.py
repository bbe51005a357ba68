"""The shape of R: its rows are cut into tiles, and each tile is dense on the sky pixels that its scans saw."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, offsets, relabel
from ..parallel.comm import Comm, balance
from ..sky.harmonics import SkyPatch
from .coverage import Block, Coverage

SkyPixels = dict[int, dict[int, Array]]
"""By block, and by the label that the grid gives a tile, the sorted sky pixels that the tile acts on."""
_NONE = np.zeros(0, np.int32)


def include(known: SkyPixels, more: SkyPixels) -> None:
    """Give each tile of `known` the sky pixels that it has in `more` too."""
    for block, by_label in more.items():
        for label, pixels in by_label.items():
            known[block][label] = np.union1d(known[block].get(label, pixels), pixels)


def union_of(parts: Iterable[SkyPixels]) -> SkyPixels:
    """For each tile, the sky pixels that it has in any of the parts."""
    union: SkyPixels = {block: {} for block in Block}
    for part in parts:
        include(union, part)
    return union


@dataclass(frozen=True, eq=False)
class Tiling:
    """The shape of R. Tile i holds the rows bounds[i]:bounds[i + 1] of its coverage.

    In each block it is dense on the pixels columns[block][i] of the `sky` patch. If R was built without its T block,
    `has_t` is false, and that block's tiles have no columns.
    """

    bounds: Array
    sky: SkyPatch
    columns: dict[int, list[Array]]
    has_t: bool = True

    @classmethod
    def of(cls, coverage: Coverage, nside: int, sky_pixels: Mapping[int, Mapping[int, Array]]) -> "Tiling":
        """From the `SkyPixels` of a matrix whose rows are those of this coverage."""
        labels, heights = np.unique(coverage.grid.tiles(coverage.pixels), return_counts=True)
        lists = {block: [sky_pixels[block].get(label, _NONE) for label in labels] for block in Block}
        sky, _ = relabel(np.concatenate(lists[Block.T] + lists[Block.QU], dtype=np.int64))
        columns: dict[int, list[Array]] = {
            block: [np.searchsorted(sky, pixels).astype(np.int32) for pixels in lists[block]] for block in Block
        }
        return cls(offsets(heights), SkyPatch(nside, sky), columns)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Those that R has."""
        return tuple(Block) if self.has_t else (Block.QU,)

    def without_t(self) -> "Tiling":
        """The same with no T block, on the same patch of sky."""
        columns = self.columns | {Block.T: [_NONE] * len(self)}
        return replace(self, columns=columns, has_t=False)

    def rows(self, tile: int) -> slice:
        return slice(int(self.bounds[tile]), int(self.bounds[tile + 1]))

    def sky_pixels(self, block: int, tile: int) -> Array:
        """The RING pixels that are a tile's columns."""
        return self.sky.pixels[self.columns[block][tile]]

    def labels(self, coverage: Coverage) -> Array:
        """The label that the grid gives each tile, by which tiles of different coverages are matched."""
        return coverage.grid.tiles(coverage.pixels[self.bounds[:-1]])

    def by_label(self, coverage: Coverage) -> SkyPixels:
        """What `of` takes."""
        labels = list(enumerate(self.labels(coverage)))
        return {block: {label: self.sky_pixels(block, tile) for tile, label in labels} for block in Block}

    def shapes(self, block: int) -> Array:
        """(n_tile, 2): the rows and the columns of each tile, with the components of each pixel side by side."""
        heights = np.diff(self.bounds)
        widths = [len(columns) for columns in self.columns[block]]
        return int(block) * np.column_stack([heights, widths]).astype(np.int64)

    @cached_property
    def entries(self) -> Array:
        """Per tile, over both blocks."""
        return self.shapes(Block.T).prod(axis=1) + self.shapes(Block.QU).prod(axis=1)

    def owners(self, ranks: int) -> Array:
        """Each tile's rank: contiguous rows, with near-equal numbers of entries."""
        return balance(self.entries, ranks)

    def owned(self, comm: Comm) -> list[int]:
        """This rank's tiles."""
        return np.flatnonzero(self.owners(comm.size) == comm.rank).tolist()

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Its entries in a product's header and arrays."""
        header = {"nside": self.sky.nside, "blocks": [block.family for block in self.blocks]}
        arrays = {"tile_bounds": self.bounds, "sky_pixels": self.sky.pixels}
        for block in self.blocks:
            lists = self.columns[block]
            arrays[f"columns_{block.family}"] = np.concatenate(lists)
            arrays[f"column_bounds_{block.family}"] = offsets([len(columns) for columns in lists])
        return header, arrays

    @classmethod
    def restored(cls, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Tiling":
        def lists(block: Block) -> list[Array]:
            return np.split(arrays[f"columns_{block.family}"], arrays[f"column_bounds_{block.family}"][1:-1])

        sky = SkyPatch(header["nside"], arrays["sky_pixels"])
        if "blocks" in header and Block.T.family not in header["blocks"]:
            return cls(arrays["tile_bounds"], sky, {Block.QU: lists(Block.QU)}).without_t()
        return cls(arrays["tile_bounds"], sky, {block: lists(block) for block in Block})
