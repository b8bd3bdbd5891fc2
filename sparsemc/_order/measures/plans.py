"""Making an approximate transport plan exact."""

import numpy as np

from sparsemc._base.arrays import EPS, Floats

_ROW_ROUNDING = 8 * EPS
_TINY = 1e-300  # stands for a mass of 0 in a denominator


def round_to_marginals(plan: Floats, p: Floats, q: Floats) -> Floats:
    """A non-negative plan near this one, whose marginals are p and q to rounding.

    Rows and columns with too much mass are scaled down, and what is then missing is added as a
    product. Leading axes number separate problems. Source: Altschuler, Weed and Rigollet,
    "Near-linear time approximation algorithms for optimal transport via Sinkhorn iteration" (2017).
    """
    plan = plan * (p / np.maximum(plan.sum(axis=-1), p).clip(min=_TINY))[..., None]
    plan *= (q / np.maximum(plan.sum(axis=-2), q).clip(min=_TINY))[..., None, :]
    missing_in_rows = np.maximum(p - plan.sum(axis=-1), 0)
    missing_in_columns = np.maximum(q - plan.sum(axis=-2), 0)
    missing_in_rows += _ROW_ROUNDING * p  # what rounding leaves over goes to the heavy rows
    row_shares = missing_in_rows / missing_in_rows.sum(axis=-1, keepdims=True)
    return np.asarray(plan + row_shares[..., None] * missing_in_columns[..., None, :])
