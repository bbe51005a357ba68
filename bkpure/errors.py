"""The failures that bkpure reports as one message, without a traceback, and its warnings."""

import logging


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


def warn(entry: str, message: str, passing: bool = False) -> None:
    """Log a warning, with the name of its `entry` in docs/warnings.md, which gives its cause and its remedy.

    The runner keeps a warning with the products that were being made, so that a later job's report repeats it. One that
    is `passing` concerns only the job that logs it, and is not kept.
    """
    logging.getLogger("bkpure").warning("%s (see warnings.md#%s)", message, entry, extra={"passing": passing})
