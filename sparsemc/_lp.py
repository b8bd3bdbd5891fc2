"""Linear programs on HiGHS. This is the only importer of highspy.

Nothing here is trusted: a status is never a verdict, and callers recheck what comes back.
"""

from typing import Any

import highspy
import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.errors import NumericalError

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # it calls feasible programs infeasible when masses are near 1e-10
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_MAGNIFICATIONS = (1e4, 1e7, 1e9)
_ROUNDING = 2e-16


class Program:
    """``min cost @ x`` subject to ``matrix @ x = rhs`` and ``x >= 0``, with data of order one."""

    def __init__(self, cost: Floats, matrix: Sparse, rhs: Floats) -> None:
        self._matrix, self._rhs = matrix.tocsc(), rhs
        if not all(np.abs(part).max() < 1e15 for part in (cost, rhs, self._matrix.data)):
            raise NumericalError("the linear program spans too many orders of magnitude for HiGHS")
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            _ok(self._highs.setOptionValue(name, value))
        rows, columns = matrix.shape
        model = highspy.HighsLp()
        model.num_row_, model.num_col_, model.col_cost_ = rows, columns, cost
        model.col_lower_, model.col_upper_ = np.zeros(columns), np.full(columns, np.inf)
        model.row_lower_ = model.row_upper_ = rhs
        model.a_matrix_.start_ = self._matrix.indptr
        model.a_matrix_.index_ = self._matrix.indices
        model.a_matrix_.value_ = self._matrix.data
        _ok(self._highs.passModel(model))
        self._x = np.zeros(columns)
        self._warm = False

    def set_costs(self, columns: Any, cost: float) -> None:
        places = np.asarray(columns, np.int32)
        _ok(self._highs.changeColsCost(len(places), places, np.full(len(places), cost)))

    def solve(self) -> tuple[Floats, Floats]:
        """A non-negative x that is feasible to rounding error if HiGHS allows, and the duals.

        HiGHS's tolerances are absolute, so its answer may be slightly negative, ignore tiny masses
        and beat the optimum. Each later round solves for a magnified correction, from the same
        basis (iterative refinement, after Gleixner, Steffy and Wolter).
        """
        self._x[:] = 0
        if (duals := self._correct(1.0)) is None:
            status = self._highs.modelStatusToString(self._highs.getModelStatus())
            raise NumericalError(f"HiGHS did not solve the linear program: {status}")
        for magnification in _MAGNIFICATIONS:
            if np.abs(self._rhs - self._matrix @ self._x).max() > _ROUNDING:
                better = self._correct(magnification)
                duals = duals if better is None else better
        return self._x.copy(), duals

    def _correct(self, magnification: float) -> Floats | None:
        highs, (rows, columns) = self._highs, self._matrix.shape
        residual = magnification * (self._rhs - self._matrix @ self._x)
        lower, upper = -magnification * self._x, np.full(columns, np.inf)
        _ok(highs.changeRowsBounds(rows, np.arange(rows, dtype=np.int32), residual, residual))
        _ok(highs.changeColsBounds(columns, np.arange(columns, dtype=np.int32), lower, upper))
        for method in ("simplex", "ipx") if self._warm else ("ipx", "simplex"):
            _ok(highs.setOptionValue("solver", method))
            highs.run()
            # "Unknown" is an optimum that misses a tolerance once unscaled: the next round's job.
            if highs.getModelStatus().name in ("kOptimal", "kUnknown"):
                solution = highs.getSolution()
                if solution.value_valid and solution.dual_valid:
                    self._warm = True
                    step = np.asarray(solution.col_value)
                    self._x = np.where(
                        step > lower, np.maximum(self._x + step / magnification, 0), 0
                    )
                    return np.asarray(solution.row_dual)
        return None


def _ok(status: Any) -> None:
    """HiGHS reports errors as return codes."""
    if status == highspy.HighsStatus.kError:
        raise NumericalError("HiGHS refused the linear program or one of its options")
