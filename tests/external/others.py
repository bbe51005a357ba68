"""Running the other programs, each under the Python of its own environment."""

import os
import subprocess
from functools import partial
from pathlib import Path

from support import job_environment


def _run(name, *arguments):
    python = os.environ.get(f"{name.upper()}_PYTHON", Path(__file__).parents[2] / f".venv-{name}/bin/python")
    command = [python, Path(__file__).with_name(f"{name}_side.py"), *map(str, arguments)]
    subprocess.run(command, check=True, env=job_environment(MPI_DISABLE="1"))


toast, other = partial(_run, "toast"), partial(_run, "cmb")
