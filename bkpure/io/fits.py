"""Opening other programs' FITS files."""

import gzip
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from astropy.io import fits

from ..errors import InputError, raise_if_exhausted


def is_fits(path: str | Path) -> bool:
    """Whether a file, gzipped or not, starts as FITS does, whatever its name."""
    for opener in (open, gzip.open):
        with suppress(OSError, EOFError), opener(path, "rb") as file:  # type: ignore[operator]
            if file.read(9) == b"SIMPLE  =":
                return True
    return False


@contextmanager
def open_fits(path: str | Path, what: str = "map") -> Iterator[fits.HDUList]:
    """Open a FITS file, turning whatever goes wrong while it is read into an InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(path, memmap=False) as hdus:
                yield hdus
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, EOFError, TypeError, ValueError, KeyError, IndexError) as error:
        raise_if_exhausted(error)
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{path}: truncated or not a FITS {what} ({cause})") from None
