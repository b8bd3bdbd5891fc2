"""The ``sparsemc`` command."""
