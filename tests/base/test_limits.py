"""Past a limit comes our own refusal, before any large allocation: the memory here is capped."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sparsemc._base import checks, npz
from sparsemc._chain.schemes import primal
from sparsemc._cli import formula, modelfile
from sparsemc._laws.noise import gaussian
from sparsemc._numerics.geometry import mesh

CHILD = """
import json, resource
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
import numpy as np, sparsemc as sm
from scipy import stats
from sparsemc import build_chain, payoffs as P
signs, normal = sm.Rademacher(), sm.TruncatedGaussian(4)
def euler(d, steps):
    return sm.BlackScholes([100] * d if d > 1 else 100, 0.2).euler(1, steps)
def line(count, half=1):
    return sm.Measure(np.linspace(-half, half, count))
def axes(d):
    return sm.Measure(np.vstack([np.eye(d), -np.eye(d)]))
chain, found = build_chain(euler(1, 12), 400), {}
for name, job in JOBS.items():
    try:
        found[name] = f"accepted: {job()!r:.80}"
    except Exception as error:
        found[name] = f"{type(error).__name__}: {error}"
"""
MEMORY = "GB of memory, and there are"
CASES = {
    "build_chain(euler(1, 12), 10**6)": MEMORY,
    "build_chain(euler(1, 1), 10**9)": MEMORY,
    "build_chain(euler(2, 3), 10**6)": MEMORY,
    "build_chain(euler(1, 10**5), 4000)": MEMORY,
    "build_chain(euler(1, 100), noise=signs, scheme='tree')": MEMORY,
    "build_chain(euler(1, 2), 10**4, noise=line(10**5), scheme='primal')": MEMORY,
    "build_chain(euler(4, 2), 100)": "at most 3",
    "build_chain(euler(7, 2))": "at most 6 dimensions",
    "build_chain(euler(31, 2), 50, noise=axes(31), scheme='primal')": "at most 30 dimensions",
    "build_chain(sm.ARCH(lambda k, x: np.ones((1, 101)), [0], 2), 9)": "the limit is 100",
    "build_chain(sm.ARCH(lambda k, x: x[:, :, None], np.ones(10**5), 2))": MEMORY,
    "build_chain(euler(1, 2), 10**400)": "digits",
    "euler(1, 10**10)": MEMORY,
    "sm.transition_matrix(np.zeros(10**5), 1, line(10**5, 5).points, normal)": MEMORY,
    "sm.transition_matrix([0], 1, [-1e200, 1e200], normal)": "the limit is 1e+150",
    "sm.TruncatedGaussian(1e5)": "at most 10000",
    "signs.measure(60)": MEMORY,
    "sm.QuantizedGaussian(10).measure(10**6)": MEMORY,
    "chain.simulate(10**9)": MEMORY,
    "chain.price(P.Path(lambda *x: x[0]))": MEMORY,
    "build_chain(euler(1, 12), 1400).to_networkx()": MEMORY,
    "sm.Measure(np.broadcast_to(1.0, 10**10))": MEMORY,
    "sm.voronoi_quantize(stats.norm(), 10**9)": MEMORY,
    "sm.voronoi_quantize(stats.multivariate_normal(np.zeros(600)), 10)": MEMORY,
    "sm.voronoi_quantize(stats.poisson(1e15), 10)": "too many atoms",
    "sm.dual_quantize(np.random.default_rng(0).random((999, 12)), 99)": "at most 6 dimensions",
    "sm.load(huge)": MEMORY,
    "sm.mot_bound([line(10**5), line(10**5, 2)], np.hypot)": MEMORY,
    "sm.mot_bound([line(300)] * 5, lambda *x: x[0])": MEMORY,
    "sm.mot_bound([(line(999),) * 4] * 2, lambda x, y: 0)": MEMORY,
    "sm.weak_mot_bound(line(999), line(999, 2), lambda x, y, k: 0)": "limit of 100,000",
    "sm.price(sm.BlackScholes([1] * 4, 0.2), P.European(np.sum, 1))": "one to three assets",
}


def claim_four_gigabytes(path):
    """A sparse file, whose index says that one member fills it."""
    raw = (Path(__file__).parents[1] / "data" / "chain-v1.npz").read_bytes()
    at = raw.find(b"PK\x01\x02")
    with path.open("wb") as file:
        file.write(raw[:at])
        file.seek(10**8)
        file.write(raw[at : at + 24] + (4 * 10**9).to_bytes(4, "little") + raw[at + 28 :])


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces the cap")
    claim_four_gigabytes(huge := tmp_path_factory.mktemp("limits") / "huge.npz")
    jobs = "{" + ", ".join(f"{case!r}: lambda: {case}" for case in CASES) + "}"
    script = f"huge = {str(huge)!r}\n{CHILD.replace('JOBS', jobs)}"
    # Each thread reserves address space, which the cap counts.
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "SPARSEMC_THREADS": "1"}
    command = [sys.executable, "-c", script + "print(json.dumps(found))"]
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


@pytest.mark.parametrize("case", CASES)
def test_refusal(case, outcomes):
    assert outcomes[case].startswith("InputError")
    assert CASES[case] in outcomes[case]


@pytest.mark.parametrize(
    ("row", "limit"),
    [
        ("Dimensions of a mesh", mesh.MAX_DIMENSION),
        ("Dimensions of exact Gaussian rows", gaussian.MAX_DIMENSION),
        ("Columns of `theta`", gaussian.MAX_NOISE_DIMENSION),
        ("Dimensions of the primal scheme", primal.MAX_DIMENSION),
        ("Size of a value", f"{checks.LARGEST:g}".replace("+", "")),
        ("Model file", f"{modelfile.MAX_BYTES:,}"),
        ("Length of a formula", f"{formula.MAX_LENGTH:,}"),
        ("Nesting of a formula", formula.MAX_DEPTH),
        ("Saved chain", npz.MOST_INFLATION),
    ],
)
def test_the_manual_states_the_limits_of_the_code(row, limit):
    lines = (Path(__file__).parents[2] / "docs" / "limits.md").read_text().splitlines()
    (line,) = (line for line in lines if line.startswith(f"| {row}"))
    assert str(limit) in line.split("|")[2].split()
