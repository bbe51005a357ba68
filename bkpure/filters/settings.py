"""Which filters are on."""

from dataclasses import dataclass

from ..errors import InputError
from ..sky.templates import MODES

MAX_POLY_ORDER = 30


@dataclass(frozen=True)
class Filters:
    """The filters, in the order applied.

    `poly_order` is that of the polynomial in azimuth removed from each halfscan, or None. `ground` subtracts the mean
    in each azimuth bin per scanset and scan direction: bin = floor(az / ground_bin_deg), or by default the sample's
    position in its halfscan. `deproject` names leakage templates fitted per pair and phase.
    """

    poly_order: int | None = 3
    ground: bool = True
    ground_bin_deg: float | None = None
    deproject: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.poly_order is False:
            object.__setattr__(self, "poly_order", None)
        if self.poly_order is not None and not 0 <= self.poly_order <= MAX_POLY_ORDER:
            raise InputError(f"filters.poly_order: {self.poly_order} must be from 0 to the limit of {MAX_POLY_ORDER}")
        if self.ground_bin_deg is not None and not self.ground_bin_deg >= 1e-4:
            raise InputError(f"filters.ground_bin_deg: {self.ground_bin_deg} must be at least 0.0001")
        if unknown := [mode for mode in self.deproject if mode not in MODES]:
            raise InputError(f"filters.deproject: {unknown[0]!r} is none of {', '.join(MODES)}")
        object.__setattr__(self, "deproject", tuple(mode for mode in MODES if mode in self.deproject))
