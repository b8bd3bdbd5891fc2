"""Linear programs on HiGHS. This is the only importer of highspy. A status is never a verdict."""

import threading
from typing import Any

import highspy
import numpy as np
from scipy.sparse import hstack

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.errors import NumericalError
from sparsemc._numerics.lp.deadline import Deadline

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # it calls feasible programs infeasible when masses are near 1e-10
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "simplex_strategy": 0,  # primal after new columns, and dual after new bounds
    "ipm_iteration_limit": 300,
}
_MAGNIFICATIONS = (1e4, 1e7, 1e9)
_ROUNDING = 2e-16
_LARGEST = 1e15
_BRIEF = 3000  # a program with fewer non-zeros ends before anyone could interrupt it


class Program:
    """``min cost @ x`` with ``matrix @ x = rhs`` and ``0 <= x <= upper``, on data of order one.

    It must be feasible whatever the rounding of rhs: give rows that could conflict a slack at a
    penalty. Otherwise refinement drives HiGHS 1.16 into singular bases, where it can crash.
    """

    def __init__(
        self,
        cost: Floats,
        matrix: Sparse,
        rhs: Floats,
        upper: Floats | None = None,
        deadline: Deadline | None = None,
    ) -> None:
        self._matrix, self._rhs, self._cost = matrix.tocsc(), rhs, np.array(cost, float)
        _check_range(cost, rhs, self._matrix.data)
        rows, columns = matrix.shape
        self._upper = np.full(columns, np.inf) if upper is None else upper
        self._deadline = deadline or Deadline()
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            _ok(self._highs.setOptionValue(name, value))
        pivots = 10_000 + 20 * rows  # on ill-scaled data it can cycle
        _ok(self._highs.setOptionValue("simplex_iteration_limit", pivots))
        empty = np.empty(0, np.int32)
        _ok(self._highs.addRows(rows, rhs, rhs, 0, empty, empty, np.empty(0)))
        self._pass_columns(self._cost, self._matrix, self._upper)
        self._x, self._warm = np.zeros(columns), False
        self._duals, self._base, self._sharpness = np.zeros(rows), np.zeros(rows), 1.0

    def add_columns(self, cost: Floats, matrix: Sparse) -> None:
        """More variables, with no upper bound. The next solution starts from the present one."""
        matrix, upper = matrix.tocsc(), np.full(len(cost), np.inf)
        _check_range(cost, matrix.data)
        self._pass_columns(self._seen_costs(cost, matrix), matrix, upper)
        self._matrix = hstack([self._matrix, matrix], format="csc")
        self._cost, self._upper = np.append(self._cost, cost), np.append(self._upper, upper)

    def set_costs(self, columns: Any, cost: float) -> None:
        self._cost[np.asarray(columns)] = cost
        self._base, self._sharpness = np.zeros(len(self._rhs)), 1.0
        self._pass_costs()

    def sharpen(self, magnification: float) -> None:
        """From now on solve for a magnified correction to the last duals, to gain their digits."""
        self._base, self._sharpness = self._duals, magnification
        self._pass_costs()

    def solve(self, refine: bool = True) -> tuple[Floats, Floats]:
        """An x within its bounds that is feasible to rounding error if HiGHS allows, and the duals.

        HiGHS's tolerances are absolute, so its answer may be slightly negative, ignore tiny masses
        and beat the optimum. With `refine`, later rounds solve for a magnified correction, from the
        same basis (iterative refinement, after Gleixner, Steffy and Wolter).
        """
        self._x = np.zeros(len(self._cost))
        if not self._correct(1.0):
            status = self._highs.modelStatusToString(self._highs.getModelStatus())
            raise NumericalError(f"HiGHS did not solve the linear program: {status}")
        for magnification in _MAGNIFICATIONS * refine:
            if np.abs(self._rhs - self._matrix @ self._x).max(initial=0) > _ROUNDING:
                self._correct(magnification)
        return self._x.copy(), self._duals

    def centre(self, tolerance: float) -> tuple[Floats, Floats]:
        """A rough solution from inside the optimal face, and its duals."""
        _ok(self._highs.setOptionValue("run_crossover", "off"))
        _ok(self._highs.setOptionValue("ipm_optimality_tolerance", tolerance))
        return self.solve(refine=False)

    def _correct(self, magnification: float) -> bool:
        highs, (rows, columns) = self._highs, self._matrix.shape
        residual = magnification * (self._rhs - self._matrix @ self._x)
        lower, upper = -magnification * self._x, magnification * (self._upper - self._x)
        _ok(highs.changeRowsBounds(rows, np.arange(rows, dtype=np.int32), residual, residual))
        _ok(highs.changeColsBounds(columns, np.arange(columns, dtype=np.int32), lower, upper))
        for method in ("simplex", "ipx") if self._warm else ("ipx", "simplex"):
            _ok(highs.setOptionValue("solver", method))
            self._run()
            # "Unknown" is an optimum that misses a tolerance once unscaled: the next round's job.
            if highs.getModelStatus().name in ("kOptimal", "kUnknown"):
                solution = highs.getSolution()
                if solution.value_valid and solution.dual_valid:
                    self._warm = True
                    step = np.asarray(solution.col_value)
                    moved = (self._x + step / magnification).clip(0, self._upper)
                    self._x = np.where(step > lower, moved, 0)
                    self._duals = self._base + np.asarray(solution.row_dual) / self._sharpness
                    return True
        return False

    def _run(self) -> None:
        """Run HiGHS on another thread, so that this one can see Ctrl-C and the deadline."""
        self._deadline.check()
        if self._matrix.nnz < _BRIEF:
            self._highs.run()
            return
        stop, done = threading.Event(), threading.Event()

        def poll(event: Any) -> None:
            event.interrupt(stop.is_set())

        def run() -> None:
            try:
                self._highs.run()
            finally:
                highspy.Highs.resetGlobalScheduler(False)  # it belongs to this thread
                done.set()

        hooks = (self._highs.cbSimplexInterrupt, self._highs.cbIpmInterrupt)
        for hook in hooks:
            hook.subscribe(poll)
        worker = threading.Thread(target=run, name="sparsemc-highs")
        worker.start()
        try:
            while not done.wait(0.05):
                self._deadline.check()
        finally:
            stop.set()
            worker.join()
            for hook in hooks:
                hook.unsubscribe(poll)

    def _seen_costs(self, cost: Floats, matrix: Sparse) -> Floats:
        return np.asarray(self._sharpness * (cost - self._base @ matrix)).clip(-_LARGEST, _LARGEST)

    def _pass_costs(self) -> None:
        costs = self._seen_costs(self._cost, self._matrix)
        _ok(self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs))

    def _pass_columns(self, cost: Floats, matrix: Sparse, upper: Floats) -> None:
        starts, places = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        count, lower = len(cost), np.zeros(len(cost))
        _ok(self._highs.addCols(count, cost, lower, upper, matrix.nnz, starts, places, matrix.data))


def _check_range(*parts: Floats) -> None:
    if not all(np.abs(part).max(initial=0) < _LARGEST for part in parts):
        raise NumericalError("the linear program spans too many orders of magnitude for HiGHS")


def _ok(status: Any) -> None:
    """HiGHS reports errors as return codes."""
    if status == highspy.HighsStatus.kError:
        raise NumericalError("HiGHS refused the linear program or one of its options")
