"""Following a tutorial word for word.

Its `sh` blocks are run in turn. A `python` or `toml` block whose first line is a comment that names a file is added to
that file. Other blocks only show things.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from support import job_environment

DOCS = Path(__file__).parents[1] / "docs"


def follow(name, folder, skip="(?!)"):
    """Return the commands, each block after a $, and what they print. Blocks that match `skip` are left out."""
    printed, path = "", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for kind, text in re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / "tutorials" / name).read_text(), re.DOTALL | re.M):
        if re.search(skip, text):
            continue
        if kind == "sh":
            pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
            environment = job_environment(PATH=path)
            done = subprocess.run(["bash", "-ec", text], cwd=folder, env=environment, text=True, timeout=1500, **pipes)
            assert done.returncode == 0, done.stdout
            printed += f"$ {text}{done.stdout}"
        elif file := re.match(r"# (\S+\.(py|toml))", text):
            with (folder / file[1]).open("a") as target:
                target.write(text)
    return printed
