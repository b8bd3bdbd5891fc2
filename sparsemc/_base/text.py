"""Showing text that a user wrote."""


def printable(text: object) -> str:
    """Spell out control characters, so that a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
