"""The failures that bkpure reports as one message, without a traceback, and its warnings."""

import errno
import logging
import mmap

EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EMFILE, errno.ENFILE)
"""The system's errors that blame the machine or its limits, and not the file."""
SPARE_BYTES = 1 << 25


class BkpureError(Exception):
    """An expected failure. `status` is the command's exit status."""

    status = 1


class InputError(BkpureError, ValueError):
    """Bad input or configuration; the message names the file, the field and the cause."""

    status = 2


class DamagedProduct(InputError):
    """A product that is truncated or fails its checksums."""


class SolverError(BkpureError):
    """A factorisation or eigenproblem that failed or missed its tolerance."""


class Interrupted(BkpureError):
    """A signal stopped the job after its work was saved. The status is EX_TEMPFAIL: run it again."""

    status = 75


def raise_if_exhausted(error: Exception) -> None:
    """Call this before blaming a file or a user's code for an error: it raises if the machine ran out of something.

    HDF5 and the loader of libraries report a failed allocation in many ways, so this also tries for a little memory.
    """
    if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno in EXHAUSTED):
        raise error
    try:
        mmap.mmap(-1, SPARE_BYTES).close()
    except OSError:
        raise MemoryError(str(error)) from None


def warn(entry: str, message: str, passing: bool = False) -> None:
    """Log a warning, with the name of its `entry` in docs/warnings.md, which gives its cause and its remedy.

    The runner keeps a warning with the products that were being made, so that a later job's report repeats it. One that
    is `passing` concerns only the job that logs it, and is not kept.
    """
    logging.getLogger("bkpure").warning("%s (see warnings.md#%s)", message, entry, extra={"passing": passing})
