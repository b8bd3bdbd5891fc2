"""Imports run one way, in the order of docs/development.md."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = """
    _base _numerics _contracts payoffs _laws _models _files _chain _pricing _order _transport
    _market _plot plot _cli __main__
""".split()  # noqa: SIM905
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "sparsemc").rglob("*.py")
}


def imported(module):
    """Every module that it imports, within functions too."""
    package = module if PATHS[module].stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(PATHS[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{source}.{alias.name}" for alias in node.names):
                # A public name would hide the folder that it comes from.
                hidden = source == "sparsemc" and name != "sparsemc.__version__"
                yield name if name in PATHS or hidden else source


def folder(module):
    return module.split(".")[1]


IMPORTS = {module: set(imported(module)) for module in PATHS if module != "sparsemc"}
OURS = {m: {name for name in names if name.startswith("sparsemc.")} for m, names in IMPORTS.items()}


def test_each_folder_imports_only_from_those_before_it():
    assert {folder(name) for name in set(OURS).union(*OURS.values())} <= set(LAYERS)
    pairs = [(module, name) for module, names in OURS.items() for name in names]
    assert len(pairs) > 300
    assert [(a, b) for a, b in pairs if LAYERS.index(folder(b)) > LAYERS.index(folder(a))] == []


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(OURS).static_order())) == len(OURS)


def test_only_lp_imports_highspy():
    users = {m for m, names in IMPORTS.items() if any(n.startswith("highspy") for n in names)}
    assert users == {"sparsemc._numerics.lp.highs"}


def test_the_manual_has_the_same_order():
    rows = re.findall(r"^\| (`_[^|]*)\|", (ROOT / "docs" / "development.md").read_text(), re.M)
    listed = re.findall(r"`(_\w+)", "".join(rows))
    assert len(listed) > 10
    assert listed == [layer for layer in LAYERS if layer in listed]
