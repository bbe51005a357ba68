"""Band-power windows and covariances, and what their two methods share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, ratio
from ..estimators.estimators import SPECTRA
from ..io.checkpoint import Checkpoint
from ..io.product import save_arrays
from ..parallel.comm import Comm, combine
from ..parallel.progress import Control, Progress
from ..sky.spectra import Spectra, padded, to_dl

CASES = ("TT>TT", "TE>TE", "EE>EE", "BB>EE", "EE>BB", "BB>BB", "EB>EB", "TB>TB")
"""Sky spectrum > band power. The first six are the paper's."""


@dataclass(frozen=True)
class Windows:
    """Band-power windows and covariances (paper, section 7.3.1).

    Parameters
    ----------
    bins : ndarray, shape (n_band + 1,)
        The edges of the bands in l.
    values
        By estimator, shape (8, n_band, lmax + 1): the mean raw band power per unit of the sky's D_l, beam included.
    errors
        The standard errors of those, for Monte Carlo windows.
    covariances
        By sky and estimator, that of raw band powers in uK^4: shape (6, n_band, 6, n_band), or (1, n_band, 1, n_band)
        for the BB of a sky with B modes alone.
    """

    bins: Array
    values: dict[str, Array]
    errors: dict[str, Array] = field(default_factory=dict)
    covariances: dict[str, dict[str, Array]] = field(default_factory=dict)

    def window(self, estimator: str, case: str = "BB>BB") -> Array:
        """The response of one spectrum's bands to each multipole of a spectrum of the sky.

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".
        case
            Sky > band power: "TT>TT", "TE>TE", "EE>EE", "BB>EE", "EE>BB", "BB>BB", "EB>EB" or "TB>TB".

        Returns
        -------
        ndarray, shape (n_band, lmax + 1)
        """
        return self.values[estimator][CASES.index(case)]

    def suppression(self, estimator: str) -> Array:
        """The sum of each spectrum's own window, by which a raw band power is divided (paper, section 7.3.2).

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".

        Returns
        -------
        ndarray, shape (6, n_band)
        """
        return np.array([self.window(estimator, f"{name}>{name}").sum(axis=1) for name in SPECTRA])

    def expected(self, estimator: str, spectra: Spectra) -> Array:
        """The mean raw band powers of a sky.

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".
        spectra
            The sky's, without the beam.

        Returns
        -------
        ndarray, shape (6, n_band)
            D_l in uK^2.
        """
        out = np.zeros((len(SPECTRA), len(self.bins) - 1))
        for case, window in zip(CASES[:6], self.values[estimator], strict=False):
            power = padded(getattr(spectra, case[:2].lower()), window.shape[1] - 1)
            out[SPECTRA.index(case[3:])] += window @ (power * to_dl(np.arange(len(power))))
        return out

    def bb_covariance(self, model: str, estimator: str) -> Array:
        values = self.covariances[model][estimator]
        index = SPECTRA.index("BB") if len(values) > 1 else 0
        return values[index, :, index]

    def stored(self) -> dict[str, Array]:
        arrays = {"bins": self.bins} | {f"values/{name}": value for name, value in self.values.items()}
        arrays |= {f"errors/{name}": value for name, value in self.errors.items()}
        return arrays | {f"covariances/{m}/{e}": v for m, by in self.covariances.items() for e, v in by.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, Array]) -> "Windows":
        windows = cls(arrays["bins"], {})
        for path, array in arrays.items():
            group, *names = path.split("/")
            if group == "covariances":
                windows.covariances.setdefault(names[0], {})[names[1]] = array
            elif group in ("values", "errors"):
                getattr(windows, group)[names[0]] = array
        return windows


def per_dl(beam: Array) -> Array:
    """What turns a response to C_l into one to the D_l of the sky before the beam."""
    return ratio(beam**2, to_dl(np.arange(len(beam))))


def resumable_sums(
    sums: dict[str, Array], count: int, step: Callable[[int], None], comm: Comm, control: Control | None,
    checkpoint: Checkpoint | None, label: str = "windows",
) -> dict[str, Array]:  # fmt: skip
    """Run collective steps that add to this rank's `sums`, resuming if possible; return the sums over ranks."""
    done = 0
    if checkpoint and (saved := checkpoint.restore("windowsums", comm)):
        done = saved.header["done"]
        for name in sums:
            sums[name] += saved.arrays[name] * (comm.rank == 0)

    def totals() -> dict[str, Array]:
        return {name: combine(comm, values.copy()) for name, values in sums.items()}

    def save() -> None:
        if checkpoint:
            save_arrays(checkpoint.path, "windowsums", comm, {"key": checkpoint.key, "done": done}, totals())

    progress = Progress(comm, label, count, control, done)
    while done < count:
        step(done)
        done += 1
        progress.advance(1 / comm.size, save if checkpoint else None)
    return totals()
