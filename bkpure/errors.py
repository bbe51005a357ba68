"""The failures that bkpure reports as one message, without a traceback."""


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
