"""The limits on the work and the memory of one price.

Work is counted, not timed, so that a price stops at the same level on any machine. Its unit is one
evaluation of a payoff at one point. The costs that other modules charge in this unit are empirical.
"""

from dataclasses import dataclass

MOST_WORK = 6e8  # about half a minute
MOST_ENTRIES = 2.5e7  # of one table, which then takes 200 MB


class TooLarge(Exception):
    """A chain or a table is beyond the limit on work or on memory."""


@dataclass
class Budget:
    """The work done so far."""

    spent: float = 0.0

    def affords(self, work: float) -> bool:
        return self.spent + work <= MOST_WORK

    def spend(self, work: float, entries: float = 0) -> None:
        """Count some work, which needs an array of so many entries."""
        self.spent += work
        if self.spent > MOST_WORK:
            raise TooLarge
        check_size(entries)


def check_size(entries: float) -> None:
    """Refuse an array of this size if it is beyond the limit."""
    if entries > MOST_ENTRIES:
        raise TooLarge
