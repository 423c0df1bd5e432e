"""Python in a process of its own, for what one process cannot show."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def environment(path=ROOT, **more):
    """One thread, no screen, and `path` ahead of whatever is installed."""
    variables = {"PYTHONPATH": str(path), "OMP_NUM_THREADS": "1", "MPLBACKEND": "agg"}
    return {**os.environ, **variables, **more}


def python(*arguments, cwd, env=None, timeout=900):
    """What the process printed. It must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-6000:]
    return done.stdout


def python_of(page, blocks=None):
    """A page's first Python blocks as a script whose line numbers are the page's."""
    lines, indent, ended = [], None, 0
    for line in page.read_text(encoding="utf-8").splitlines():
        if indent is not None and line.strip() == "```":
            indent, ended = None, ended + 1
        lines.append("" if indent is None else line[indent:])
        if line.strip() == "```python" and ended != blocks:
            indent = line.index("`")
    assert indent is None, f"{page} ends inside a block"
    return "\n".join(lines)
