"""Integrals of a mesh's hat functions against a truncated Gaussian law.

The hat function of node j is its barycentric coordinate in the cells around it, and 0 elsewhere.
Row i of a transition matrix holds ``E hat_j(x_i + theta_i Z')`` for each j, where x_i is the row's
*source* and Z' is the noise. A cell's *weights* are the parts of these integrals, one for each of
its vertices, that come from within the cell.

The entry points are `line` (one dimension), `rows` (a mesh) and `atoms` (a finite noise). On a
mesh, a row goes through these stages:

1. `whitening` and `laws` find the coordinates z in which the noise is standard normal.
2. `geometry.flood_fill` lists the cells that meet the ball ``|z| <= radius``.
3. `simplices` integrates the radial density of `profile` over each cell.
4. `gather` sums the weights node by node, and `csr` stacks the rows into a matrix.

`plane` and `space` run stages 2 to 4 in one kernel, for the common cases.

Two habits of the kernels are there for speed. A *flat index* is an index into a flattened array,
from which `take` reads eight values at once. And an index is cast to an unsigned type so that
Numba leaves out its test for negative indices.
"""
