"""``sparsemc calibrate``, ``sparsemc bounds --model``, and calibrated models in a model file."""

import json

import pytest
from click.testing import CliRunner
from local_quotes import quote_frame

import sparsemc as sm
from sparsemc._cli.main import main

QUESTIONS = """
[[question]]
ask = "price"
payoff = "max(S - 100, 0)"
[[question]]
ask = "diffusion-price"
payoff = "max(S - 100, 0)"
tol = 1e-3
"""


def invoke(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("calibration") / "quotes.csv"
    quote_frame((0.25, 0.5, 1.0))[::7].to_csv(path, index=False)
    return path


def test_the_report_the_saved_model_and_the_pictures(file, tmp_path):
    result = invoke("calibrate", file, "--save", tmp_path / "model.npz", "--plots", tmp_path)
    assert "the chain prices 100.0% inside" in result.stdout
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "smiles",
        "densities",
        "local-volatility",
    }
    report = json.loads(invoke("calibrate", file, "--json").stdout)
    fit = sm.load_model(tmp_path / "model.npz").fit
    assert [quote["price"] for quote in report["quotes"]] == pytest.approx(fit.price)
    assert "would replace the quotes" in invoke("calibrate", file, "--save", file).stderr


@pytest.mark.parametrize(
    "options",
    [
        "--expiries 0.25 1 --payoff abs(S2-S1)",
        "--expiries 0.25 1 --payoff max(90-S2,0) --cash-flow S>95 --ends S>110",
    ],
)
def test_the_model_lies_between_the_bounds(file, options):
    report = json.loads(invoke("bounds", file, *options.split(), "--model", "--json").stdout)
    assert report["lower"]["value"] < report["model"]["value"] < report["upper"]["value"]


def test_a_model_file_names_quotes_or_a_saved_model(file):
    model = sm.calibrate(sm.read_quotes(file))
    model.save(file.with_name("model.npz"))
    expected = model.chain().price(sm.payoffs.call(100))
    path = file.with_name("model.toml")
    for keys in 'quotes = "quotes.csv"', 'saved = "model.npz"\nsteps = 4':
        path.write_text(f'[model]\ntype = "calibrated"\n{keys}\n{QUESTIONS}')
        on_chain, diffusion = json.loads(invoke("run", path, "--json").stdout)["answers"]
        assert on_chain["value"] == pytest.approx(expected, abs=1e-8)
        assert diffusion["value"] == pytest.approx(expected, abs=5e-3)
    assert "calibrated" in invoke("run", path).stdout
    path.write_text('[model]\ntype = "calibrated"\nquotes = "quotes.csv"\nreading = { spt = 1 }')
    assert "model.reading.spt: unknown key" in invoke("run", path).stderr
