"""The lower or upper convex hull of points (x, y) that are sorted by x.

The lower hull is the graph of the greatest convex function below the points, and the upper hull is
that of the least concave function above them. The method is the monotone chain (A. M. Andrew,
"Another efficient algorithm for convex hulls in two dimensions", 1979), which takes linear time.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import inline, kernel

# The two sides of a hull. An upper hull is the lower hull of -y.
LOWER = 1.0
UPPER = -1.0


@inline
def write_hull(x: Floats, y: Floats, side: float, vertices: Ints) -> int:
    """Write the indices of the hull's vertices at the start of `vertices`, and count them.

    `x` must not decrease. A point with ``side * y`` equal to infinity is absent. A point on the
    chord between two others is not a vertex, and of two equal points the first is kept.
    """
    count = 0
    for new in range(len(x)):
        height = side * y[new]
        if height == np.inf:
            continue
        if count and x[vertices[count - 1]] == x[new]:
            if side * y[vertices[count - 1]] <= height:
                continue
            count -= 1
        while count > 1:
            before = vertices[count - 2]
            last = vertices[count - 1]
            # The slopes on either side of `last`, each multiplied by both widths.
            incoming = (y[last] - y[before]) * (x[new] - x[last])
            outgoing = (y[new] - y[last]) * (x[last] - x[before])
            if side * incoming < side * outgoing:
                break
            count -= 1
        vertices[count] = new
        count += 1
    return count


@kernel
def lower_hull(x: Floats, y: Floats) -> Ints:
    """The indices of the vertices of the lower hull, from left to right."""
    vertices = np.empty(len(x), np.int64)
    return vertices[: write_hull(x, y, LOWER, vertices)]
