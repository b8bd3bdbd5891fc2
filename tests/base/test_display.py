"""Tables, data frames and graphs."""

import sys
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csr_array

import sparsemc as sm
from sparsemc import payoffs as P
from sparsemc._base.graphs import layered_graph
from sparsemc._base.tables import html_table

WALK = sm.build_chain(sm.ARCH(lambda k, x: 1, 0, 4), noise=sm.Rademacher())


def cells(html):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


def test_a_chain_as_a_frame():
    frame = WALK.to_frame()
    assert frame["points"].tolist() == [1, 2, 3, 4, 5]
    assert frame["nonzeros"].tolist() == [0, 2, 4, 6, 8]
    np.testing.assert_allclose(frame["std"], np.sqrt(np.arange(5)))
    assert cells(WALK._repr_html_())[-1] == ["4", "4", "5", "8", "0", "2"]


def test_a_frame_is_a_copy():
    law = sm.Measure([[1, 2], [3, 4]], [0.25, 0.75])
    frame = law.to_frame()
    assert frame.to_dict("list") == {"point1": [1, 3], "point2": [2, 4], "weight": [0.25, 0.75]}
    frame.iloc[0] = 9
    assert law.points[0, 0] == 1


def test_a_long_table_is_cut_short():
    html = sm.baker_quantize(np.arange(1000), 500)._repr_html_()
    assert "distortion 0.25" in html
    assert len(cells(html)) == 15
    assert cells(html)[-1] == ["998.5", "0.002"]
    assert len(cells(sm.Measure(np.eye(40))._repr_html_())[0]) == 12


def test_text_stays_text():
    text = '<script>alert("&")</script>'
    html = html_table(text, {text: [text]})
    assert cells(html) == [[text], [text]]
    assert ElementTree.fromstring(html).find("p").text == text


def test_error_bounds_as_frames():
    bounds = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 3), 20).error_bounds()
    terms = bounds.theorem.to_frame()[["start", "noise", "grid"]]
    np.testing.assert_allclose(bounds.to_frame()["theorem"] ** 2, terms.sum(axis=1))
    assert "kernel" not in cells(bounds._repr_html_())[0]


def test_value_functions_as_frames():
    found = WALK.value_functions(P.Lookback(lambda s, top: top - s))
    last = found.to_frame().query("date == 4")
    assert len(last) > 5
    np.testing.assert_allclose(last["value"], np.maximum(last["memory1"] - last["price"], 0))
    assert len(cells(found._repr_html_())) == 6
    # A concave payment is taken at once wherever the next step could lower it.
    frame = WALK.value_functions(P.Bermudan(lambda s: -s * s)).to_frame()
    assert (frame["exercise"] == (frame["date"] < 4)).all()


def test_without_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert cells(WALK._repr_html_())[0][0] == "step"
    with pytest.raises(sm.SparsemcError, match="pip install"):
        WALK.to_frame()


def test_a_graph_has_the_paths_of_the_chain():
    graph = WALK.to_networkx()
    for j, ways in enumerate([1, 4, 6, 4, 1]):
        paths = list(nx.all_simple_paths(graph, (0, 0), (4, j)))
        assert len(paths) == ways
        assert graph.nodes[4, j] == {"step": 4, "time": 4, "point": 2 * j - 4, "mass": ways / 16}
    assert {weight for *_, weight in graph.edges(data="weight")} == {0.5}


def test_a_graph_keeps_repeated_and_idle_points_and_drops_zeros():
    points, joint = np.zeros((2, 2)), csr_array(([0.0, 0.25, 0.75], [0, 1, 1], [0, 3, 3]), (2, 2))
    graph = layered_graph([points, points], [np.array([1.0, 0]), np.array([0, 1.0])], [joint])
    assert (len(graph), list(graph.edges(data="weight"))) == (4, [((0, 0), (1, 1), 1.0)])
    assert graph.nodes[1, 0]["point"] == (0, 0)
