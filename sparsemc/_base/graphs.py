"""Layers of points, linked by sparse matrices, as a NetworkX graph."""

from collections.abc import Sequence
from typing import Any

from scipy.sparse import coo_array

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.memory import require_memory

_BYTES_PER_EDGE = 500  # a rough allowance for NetworkX's dictionaries; a node takes twice that


def layered_graph(
    layers: Sequence[Floats],
    masses: Sequence[Floats],
    matrices: Sequence[Sparse],
    times: Floats | None = None,
) -> Any:
    """Build a ``DiGraph`` in which the node ``(k, i)`` is the point ``layers[k][i]``.

    Nodes have `step`, `time` (by default the step), `point` and `mass`. A positive
    ``matrices[k][i, j]`` is the `weight` of an edge from ``(k, i)`` to ``(k + 1, j)``. For a
    coupling, pass the points and the weights of its two measures, and ``[coupling]``.
    """
    edges = sum(matrix.nnz for matrix in matrices)
    size = _BYTES_PER_EDGE * (edges + 2 * sum(map(len, layers)))
    require_memory(size, f"a graph of {edges:,} edges", "use the sparse matrices themselves")
    import networkx  # slow to import, and few runs need it

    graph = networkx.DiGraph()
    nodes = [[(k, i) for i in range(len(layer))] for k, layer in enumerate(layers)]
    for k, (layer, weights) in enumerate(zip(layers, masses, strict=True)):
        when = {"step": k, "time": float(k if times is None else times[k])}
        points = layer.tolist() if layer.ndim == 1 else map(tuple, layer.tolist())
        graph.add_nodes_from(
            (node, when | {"point": point, "mass": mass})
            for node, point, mass in zip(nodes[k], points, weights.tolist(), strict=True)
        )
    for k, matrix in enumerate(matrices):
        links = coo_array(matrix, copy=True)
        links.sum_duplicates()
        entries = zip(links.row.tolist(), links.col.tolist(), links.data.tolist(), strict=True)
        graph.add_weighted_edges_from(
            (nodes[k][i], nodes[k + 1][j], weight) for i, j, weight in entries if weight > 0
        )
    return graph
