"""Long sums that a later job can resume."""

from collections.abc import Callable

from ..arrays import Array
from ..io.checkpoint import Checkpoint
from ..io.product import save_arrays
from ..parallel.comm import Comm, combine
from ..parallel.progress import Control, Progress


def resumable_sums(
    sums: dict[str, Array],
    count: int,
    step: Callable[[int], None],
    comm: Comm,
    control: Control | None,
    checkpoint: Checkpoint | None,
    label: str,
) -> dict[str, Array]:
    """Run `count` collective steps that add to this rank's `sums`, resuming if possible; return the sums over ranks."""
    done = 0
    saved = checkpoint.restore("windowsums", comm) if checkpoint else None
    # Earlier releases kept other sums, and took other steps, under the same key.
    if saved and saved.header.get("count") == count:
        done = saved.header["done"]
        for name in sums:
            sums[name] += saved.arrays[name] * (comm.rank == 0)

    def save() -> None:
        if checkpoint:
            totals = {name: combine(comm, values.copy()) for name, values in sums.items()}
            header = {"key": checkpoint.key, "done": done, "count": count}
            save_arrays(checkpoint.path, "windowsums", comm, header, totals)

    progress = Progress(comm, label, count, control, done)
    while done < count:
        step(done)
        done += 1
        progress.advance(1 / comm.size, save if checkpoint else None)
    return {name: combine(comm, values) for name, values in sums.items()}
