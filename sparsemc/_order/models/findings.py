"""What was found about one hypothesis."""

from collections.abc import Iterable
from typing import NamedTuple


class Finding(NamedTuple):
    """`holds` is None if it could not be told. `detail` says why it holds, or where it fails."""

    holds: bool | None
    detail: str
    sampled: bool = False


def at_every_step(findings: Iterable[Finding]) -> Finding:
    """The first step's finding that fails, or else the first in doubt, or else all together."""
    found = list(findings)
    for verdict in (False, None):
        for k, finding in enumerate(found):
            if finding.holds is verdict:
                return finding._replace(detail=f"at step {k}, {finding.detail}")
    details = dict.fromkeys(finding.detail for finding in found)
    return Finding(True, "; ".join(details), any(finding.sampled for finding in found))
