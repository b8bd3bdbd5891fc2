"""The start-up of the commands, the first compilation, and the gain from every core."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import seconds, side_by_side

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
QUOTES = str(EXAMPLES / "quotes" / "synthetic_cboe.csv")
BOUNDS = ["bounds", QUOTES, "--expiries", "2030-03-15", "2030-06-21", "--payoff", "abs(S2 - S1)"]
COMMANDS = {
    "--help": ["--help"],
    "quotes": ["quotes", QUOTES],
    "run": ["run", str(EXAMPLES / "local_vol.toml")],
    "bounds": BOUNDS,
}
TIMED = """
import sys; sys.path.insert(0, {folder!r})
import numpy as np, sparsemc as sm
from timing import side_by_side
from transport import lognormals
print(side_by_side(lambda: {job}, rounds=3)[0].median)
"""
JOBS = {
    "a chain on a line": "sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 12), 3000)",
    "a chain in the plane": "sm.build_chain(sm.BlackScholes([100, 90], 0.2).euler(1, 3), 2500)",
    "a transport bound": "sm.mot_bound(lognormals(700), np.hypot)",
}


def python(*arguments, **settings):
    command, env = [sys.executable, *arguments], os.environ | settings
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


if __name__ == "__main__":
    for name, arguments in COMMANDS.items():
        job = partial(python, "-m", "sparsemc", *arguments)
        ours, peer = side_by_side(job, partial(python, "-c", "import scipy.sparse"), rounds=3)
        with tempfile.TemporaryDirectory() as cache:
            first = seconds(partial(job, NUMBA_CACHE_DIR=cache))
        print(
            f"sparsemc {name}: {ours.median:.2f} s, {ours.median / peer.median:.1f} times "
            f"importing scipy.sparse; {first:.1f} s the first time",
            flush=True,
        )
    for name, job in JOBS.items():
        script = TIMED.format(folder=str(Path(__file__).parent), job=job)
        one = float(python("-c", script, SPARSEMC_THREADS="1", OPENBLAS_NUM_THREADS="1"))
        gain = one / float(python("-c", script))
        print(f"{name}: {gain:.2f} times faster on all cores", flush=True)
