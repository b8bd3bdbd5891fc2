"""What reading a file has to tell the user."""

from collections.abc import Iterable
from dataclasses import dataclass, field

_MAX_LISTED = 6  # items in one message


@dataclass
class Ledger:
    """What was inferred, and the line of each quote that was left out, by reason."""

    notes: list[str] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=dict)
    file: str = ""  # the name that starts each entry, where several files are read together

    def of_file(self, name: str) -> "Ledger":
        """Return a ledger that writes into this one, and says which file each entry is about."""
        return Ledger(self.notes, self.left_out, name)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.file}: {text}" if self.file else text)

    def leave_out(self, line: int, reason: str) -> None:
        reason = f"{self.file}: {reason}" if self.file else reason
        self.left_out.setdefault(reason, []).append(line)

    def count_left_out(self) -> int:
        return sum(map(len, self.left_out.values()))

    def describe_left_out(self) -> str:
        return "; ".join(
            f"{reason}: {len(lines):,}, from line {min(lines)}"
            for reason, lines in self.left_out.items()
        )


def short_list(items: Iterable[str]) -> str:
    """Join the first few items for a message, and count the rest."""
    names = [f"{item:.40}" for item in items]
    text = ", ".join(names[:_MAX_LISTED])
    if len(names) > _MAX_LISTED:
        text += f" and {len(names) - _MAX_LISTED} more"
    return text
