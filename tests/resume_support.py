"""Jobs that are stopped by a signal, and the comparison of their products."""

import numpy as np

from bkpure.io.product import Product

EAGER = {"run": {"checkpoint_minutes": 0}, "simulations": {"per_pass": 3}, "purifier": {"fraction": 0.1}}
SIGNALLED = """
import os, signal, sys
from mpi4py import MPI
from bkpure import cli
from bkpure.parallel import progress
from bkpure.parallel.progress import Progress

# Rounds last for a time. With none, each takes one unit, so the signal comes at the same place on any machine.
progress.FIRST_ROUND_SECONDS = float(os.environ.get("FIRST_ROUND_SECONDS", 0))
label, steps, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
# The covariance meets only when a rank asks to, so its steps are counted where they are reported.
method = "count" if label == "covariance" else "advance"
advance = getattr(Progress, method)

def counted(self, *arguments):
    global steps
    steps -= self.label.startswith(label)
    if steps == 0 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        print(f"signal at {100 * self.done / self.total:.1f}%", flush=True)
        os.kill(os.getpid(), number)
    advance(self, *arguments)

setattr(Progress, method, counted)
sys.exit(cli.main(sys.argv[4:]))
"""


def contents(path):
    product = Product(path)
    blocks = {
        name: np.concatenate([product.block(name, i).ravel() for i in range(len(s))])
        for name, s in product.shapes.items()
    }
    return blocks or product.arrays


def same(first, second, tolerance=1e-10):
    found, wanted = contents(first), contents(second)
    assert found.keys() == wanted.keys()
    assert any(values.any() for values in wanted.values())
    for name, values in wanted.items():
        scale = np.nanmax(np.abs(values), initial=0)
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance * scale, err_msg=f"{first}: {name}")
