"""Every example in the manual and in the docstrings runs, and prints what it shows."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import sparsemc as sm

ROOT = Path(__file__).parents[1]
TEXTS = {path.name: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
for module in sm, sm.payoffs, sm.plot:
    for name in module.__all__:
        TEXTS[f"{module.__name__}.{name}"] = inspect.getdoc(getattr(module, name)) or ""
TEXTS |= {f"Chain.{name}": inspect.getdoc(part) or "" for name, part in vars(sm.Chain).items()}


@pytest.fixture(autouse=True)
def no_windows():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if ">>>" in text])
def test_examples(name):
    text = TEXTS[name].replace("```", "")
    test = doctest.DocTestParser().get_doctest(text, {"np": np, "sm": sm}, name, name, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed == 0


def test_the_map_of_the_paper_names_real_tests():
    checks = re.findall(r"\| (\w+): (`[^|]*)\|$", TEXTS["paper.md"], re.MULTILINE)
    assert len(checks) > 15
    for module, names in checks:
        source = next((ROOT / "tests").rglob(f"test_{module}.py")).read_text()
        assert all(f"def test_{name}(" in source for name in re.findall(r"`(\w+)`", names))


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", TEXTS["api.md"]))
    assert {*sm.__all__, *sm.payoffs.__all__, *sm.plot.__all__} - {"__version__"} <= listed
