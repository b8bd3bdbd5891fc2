"""The command, as a user meets it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import sparsemc as sm
from sparsemc import payoffs as P
from sparsemc._cli.main import main

EXAMPLES = sorted((Path(__file__).parents[2] / "docs" / "examples").glob("*.toml"))
FILE = """
[model]
type = "diffusion"
spot = 100
rate = 0.05
sigma = "0.2 * S"
horizon = 1
steps = 4

[chain]
size = 40
noise = { radius = 5 }

[[question]]
name = "Café [bold]x[/] \\u001b[31m"
ask = "price"
payoff = "max(S - 100, 0)"

[[question]]
ask = "order"
dates = [1, 0.5]

[[question]]
ask = "bounds"
dates = [0.5, 1]
payoff = "max(S2 - S1, 0)"
"""


@pytest.fixture
def run(tmp_path):
    def invoke(text, *flags, encoding="utf-8"):
        path = tmp_path / "model.toml"
        path.write_bytes(text.encode(encoding))
        return CliRunner().invoke(main, ["run", str(path), *flags], catch_exceptions=False)

    return invoke


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_examples_run_from_any_folder(example, tmp_path):
    command = [sys.executable, "-m", "sparsemc", "run", str(example), "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    report = json.loads(done.stdout)
    assert len(report["answers"]) == example.read_text().count("[[question]]")
    assert not any(chain["warning"] for chain in report["chains"].values())


def test_letter_case_matters_only_in_names(run):
    head, tail = FILE.split("name = ")
    name, tail = tail.split("\n", 1)
    loud = f"{head.upper()}Name = {name}\n{tail.upper().replace('S2', 's2')}"
    plain, found = (json.loads(run(text, "--json").stdout) for text in (FILE, loud))
    for answer in *plain["answers"], *found["answers"]:
        answer.pop("payoff", None)
    assert found == plain
    assert "'Spot' is given twice" in run(FILE.replace("rate", "Spot")).stderr
    assert "unknown name 'T'" in run(FILE.replace("0.2 * S", "0.2 * S * T")).stderr
    named = run(FILE.replace("[model]", "[Models.Type]"), "--json")
    assert list(json.loads(named.stdout)["chains"]) == ["Type"]


def test_answers_are_those_of_the_library(run):
    price, order, bounds = json.loads(run(FILE, "--json").stdout)["answers"]
    model = sm.BlackScholes(100, 0.2, 0.05).euler(1, 4)
    chain = sm.build_chain(model, 40, noise=sm.TruncatedGaussian(5))
    assert price["value"] == pytest.approx(chain.price(sm.payoffs.call(100)), rel=1e-10)
    assert price["grid_change"] < 0
    assert order["holds"] is False
    assert order["witness"]["margin"] > 0
    expected = sm.mot_bounds(
        [chain.marginal(2), chain.marginal(4)], lambda x, y: np.maximum(y - x * np.exp(-0.025), 0)
    )
    assert bounds["lower"]["value"] == pytest.approx(expected.lower.value, abs=1e-7)
    assert bounds["upper"]["value"] == pytest.approx(expected.upper.value, abs=1e-7)


def test_three_ways_to_write_two_assets(run):
    values = []
    for model in (
        'type = "black-scholes"\nvol = [0.2, 0.1]\ncorr = 0.6',
        'type = "diffusion"\nsigma = ["0.2 * S[1]", "0.1 * S[2]"]\ncorr = [[1, 0.6], [0.6, 1]]',
        'type = "diffusion"\nsigma = [["0.2 * S[1]", 0], ["0.06 * S[2]", "0.08 * S[2]"]]',
    ):
        text = f"chain.size = 80\n[model]\nspot = [9, 8]\nhorizon = 1\nsteps = 2\n{model}\n"
        text += '[[question]]\nask = "expectation"\npayoff = "X[1] * X[2]"'
        values.append(json.loads(run(text, "--json").stdout)["answers"][0]["value"])
    assert values == pytest.approx([72 * 1.006**2] * 3, rel=2e-3)


def test_schemes_bounds_and_quantizers_are_reachable(run):
    text = """
        [model]
        type = "cev"
        start = { points = [90, 110] }
        vol = 2
        beta = 0.5
        horizon = 1
        steps = 2
        [chain]
        scheme = "matched"
        size = [20, 30]
        noises = [{ type = "quantized-gaussian", size = 9 }, { radius = 4, region = "box" }]
        [[question]]
        ask = "error-bounds"
        [[question]]
        ask = "quantize"
        method = "dual"
        laws = [{ law = "uniform" }]
        grid = [0, 0.5, 1]
    """
    report = json.loads(run(text, "--json").stdout)
    assert report["chains"]["main"]["sizes"] == [2, 20, 30]
    assert report["chains"]["main"]["unmatched"] == pytest.approx([0, 0], abs=1e-2)
    assert report["answers"][0]["best"]["rms"] == [0, None, None]
    assert report["answers"][1]["quantizers"][0]["distortion"] == pytest.approx(1 / 24)
    assert "no finite bound" in run(text).stdout


@pytest.mark.parametrize(
    ("keys", "payoff"),
    [
        ('expiry = 0.5\npayoff = "S * X"', P.European(lambda s: s * s * np.exp(-0.025), 0.5)),
        ('style = "bermudan"\npayoff = "max(105 - S, 0)"', P.Bermudan(P.put(105))),
        (
            'style = "barrier"\nupper = 11\nknock = "in"\non = "sqrt(S)"\npayoff = 1',
            P.Barrier(lambda s: 1, upper=121, knock="in"),
        ),
        (
            'style = "asian"\ndates = [0.5, 1]\nfixings = [90]\npayoff = "abs(S - A)"',
            P.Asian(lambda s, a: abs(s - a), [0.5, 1], fixings=[90]),
        ),
        (
            'style = "lookback"\nof = "min"\npayoff = "max(95 - M, 0)"',
            P.Lookback(P.put(95), of="min"),
        ),
        (
            'style = "path"\ndates = [0.25, 1]\npayoff = "S2 / S1"',
            P.ForwardStart(lambda a, b: b / a, 0.25, 1),
        ),
    ],
)
def test_every_style_of_payoff(run, keys, payoff):
    text = FILE.split("[[question]]")[0] + f'[[question]]\nask = "price"\n{keys}'
    chain = sm.build_chain(
        sm.BlackScholes(100, 0.2, 0.05).euler(1, 4), 40, noise=sm.TruncatedGaussian(5)
    )
    found = json.loads(run(text, "--json").stdout)["answers"][0]["value"]
    assert found == pytest.approx(chain.price(payoff), rel=1e-9)


def test_the_report_shows_text_as_text(run):
    result = run(FILE)
    assert result.exit_code == 0
    assert "Café [bold]x[/] \\x1b[31m" in result.stdout
    assert "no: X at 1 is not below X at 0.5" in result.stdout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_windows_saves_them(run, encoding):
    found = run(FILE.replace("\n", "\r\n"), "--json", encoding=encoding)
    assert found.stdout == run(FILE, "--json").stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "model.horizn: unknown key; did you mean 'horizon'?"),
        ("radius", "radios", "chain.noise.radios: unknown key; did you mean 'radius'?"),
        ("[chain]", "[chian]", "chian: unknown key; did you mean 'chain'?"),
        ("steps = 4", "", "model.steps: this key is required"),
        ("steps = 4", 'steps = "4"', 'model.steps: should be an integer, not "4"'),
        ("size = 40", "size = true", "chain.size: should be a positive integer"),
        ("spot = 100", "spot = nan", "model.spot: should be a number or a list of numbers"),
        ("horizon = 1", "horizon = -1", "model: horizon must be positive"),
        ('"diffusion"', '"difusion"', "model.type: unknown value 'difusion'; did you mean"),
        ('ask = "order"', "", "question[2].ask: this key is required"),
        ("0.2 * S", "0.2 * Z", "model.sigma: unknown name 'Z'"),
        ("0.2 * S", "sqrt(S - 95)", "model: sigma of time 0.5 is nan at the state"),
        ("max(S2 - S1, 0)", "max(S3, 0)", "question[3].payoff: unknown name 'S3'"),
        ("max(S - 100, 0)", "log(S - 100)", "question[1]: the payoff is nan at"),
        ("[1, 0.5]", "[1, 0.6]", "question[2].dates[2]: the date 0.6 is not one of the times"),
        ("[0.5, 1]", "[1, 0.5]", "question[3]: no martingale has these marginals"),
        ("radius = 5", 'type = "rademacher", size = 2', "chain.noise.size: unknown key"),
        ("radius = 5", 'type = "points", points = [1, 2]', "chain.noise: a noise must be centred"),
        ("size = 40", "size = [4, 4]", "chain: a model of 4 steps needs 4 sizes"),
        ("size = 40", 'scheme = "tree"', "chain: a tree needs a finite noise"),
        ("spot = 100", "", "model: give either spot, or start"),
        ("spot = 100", 'start.law = "normal"', "model.start: unknown law 'normal'; did you mean"),
        ("spot = 100", 'start.law = "lognorm"', "model.start: the parameters of lognorm are s"),
        ('ask = "price"', 'ask = "price"\nlower = 9', "question[1].lower: the style 'european'"),
        ('ask = "price"', 'ask = "price"\nstyle = "asian"', "question[1]: an Asian payoff needs"),
        ('ask = "price"', 'ask = "price"\nexpiry = 0.3', "the nearest are 0.25 and 0.5"),
        ("spot = 100", "spot = ", "line 4"),
        ("[model]", "format = 2\n[model]", "upgrade"),
    ],
)
def test_a_mistake_gives_one_line_with_its_place(run, old, new, message):
    result = run(FILE.replace(old, new), "--json")
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def test_a_missing_file():
    result = CliRunner().invoke(main, ["run", "absent.toml"], catch_exceptions=False)
    assert result.exit_code == 1
    assert "absent.toml: cannot be read" in result.stderr


@pytest.mark.parametrize("flags", [["--help"], ["--version"], ["run", "--help"]])
def test_help_imports_nothing_heavy(flags):
    command = [sys.executable, "-X", "importtime", "-m", "sparsemc", *flags]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "numba", "highspy", "pydantic", "rich"}


def test_the_report_and_the_json_say_how_good_the_chain_is(run):
    model = sm.Diffusion(lambda t, s: 0.2 * s, 100, 0.05).euler(1, 4)
    chain = sm.build_chain(model, 40, noise=sm.TruncatedGaussian(5))
    described = json.loads(run(FILE, "--json").stdout)["chains"]["main"]
    assert described["excess_variance"] == pytest.approx(chain.excess_variance)
    assert described["shrunk"] == pytest.approx(chain.shrunk)
    assert described["stored_nonzeros"] == sum(described["nonzeros"])
    assert described["warning"] is None
    assert "Excess variance" in run(FILE).stdout


def test_a_poor_chain_gets_a_plain_warning(run, tmp_path):
    text = FILE.replace("size = 40", "size = 10")
    model = sm.Diffusion(lambda t, s: 0.2 * s, 100, 0.05).euler(1, 4)
    with pytest.warns(sm.AccuracyWarning) as caught:
        sm.build_chain(model, 10, noise=sm.TruncatedGaussian(5))
    message = str(caught[0].message)
    assert json.loads(run(text, "--json").stdout)["chains"]["main"]["warning"] == message
    # Only another process shows what Python itself would print.
    command = [sys.executable, "-m", "sparsemc", "run", str(tmp_path / "model.toml")]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    assert f"Warning for main: {message}" in done.stdout.splitlines()
    assert done.stderr == ""


@pytest.mark.parametrize("grids", ["fixed", "reachable"])
def test_a_rule_for_the_grids(run, grids):
    text = FILE.split('[[question]]\nask = "order"')[0].replace("0.05", "0")
    text = text.replace("size = 40", f'size = 80\ngrids = "{grids}"')
    report = json.loads(run(text, "--json").stdout)
    model = sm.BlackScholes(100, 0.2).euler(1, 4)
    chain = sm.build_chain(model, 80, noise=sm.TruncatedGaussian(5), grids=grids)
    assert report["answers"][0]["value"] == pytest.approx(chain.price(P.call(100)), rel=1e-9)
    described = report["chains"]["main"]
    fixed = grids == "fixed"
    assert (described["stored_nonzeros"] < sum(described["nonzeros"])) == fixed
    assert any(described["shrunk"]) == fixed
    assert ("noise was shrunk" in run(text).stdout) == fixed
    assert ("shrunk noise" in repr(chain)) == fixed
    assert "excess variance" in repr(chain)


LONG_PUT = """
[model]
type = "black-scholes"
spot = 100
vol = 0.5
horizon = 5
steps = 60

[[question]]
ask = "price"
payoff = "max(100 - S, 0)"
"""
SABR_CALL = """
[model]
type = "diffusion"
spot = [0.5, 0.5]
sigma = ["abs(S[2]) * sqrt(max(S[1], 0))", "0.4 * S[2]"]
horizon = 2
steps = 24

[[question]]
ask = "price"
payoff = "max(S[1] - 0.5, 0)"
"""


# The values are those of the Gaussian Euler scheme, by randomised Sobol points.
@pytest.mark.parametrize(
    ("text", "value", "tolerance"),
    [(LONG_PUT, 42.797, 0.005), (SABR_CALL, 0.19649, 0.15)],
    ids=["long put", "sabr"],
)
def test_long_paths_need_no_settings(run, text, value, tolerance):
    report = json.loads(run(text, "--json").stdout)
    found = report["answers"][0]["value"]
    assert found == pytest.approx(value, rel=tolerance)
    assert report["chains"]["main"]["warning"] or found == pytest.approx(value, rel=0.04)
