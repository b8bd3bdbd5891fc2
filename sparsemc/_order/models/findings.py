"""What was found about one hypothesis."""

from collections.abc import Iterable
from typing import NamedTuple

from sparsemc._order.moments import Separation
from sparsemc._order.result import MeasureResult


class Finding(NamedTuple):
    """Whether a hypothesis holds, or None if that could not be told.

    `detail` says why it holds, or where it fails. If `sampled`, it was tested only at some points.
    """

    holds: bool | None
    detail: str
    sampled: bool = False


def at_every_step(findings: Iterable[Finding]) -> Finding:
    """Combine the steps' findings: the first failure, or else the first doubt, or else them all."""
    by_step = list(findings)
    for verdict in (False, None):
        for k, finding in enumerate(by_step):
            if finding.holds is verdict:
                return finding._replace(detail=f"at step {k}, {finding.detail}")
    distinct_details = dict.fromkeys(finding.detail for finding in by_step)
    sampled = any(finding.sampled for finding in by_step)
    return Finding(True, "; ".join(distinct_details), sampled)


def refuted_by_witness(result: MeasureResult) -> Finding:
    return Finding(False, f"{result.witness!r} is worth {result.margin:.6g} more under the first")


def refuted_by_moments(separation: Separation) -> Finding:
    witness, under_a, under_b = separation
    return Finding(False, f"{witness!r} has the means {under_a:.6g} and {under_b:.6g}")
