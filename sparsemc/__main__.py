"""``python -m sparsemc`` is the ``sparsemc`` command."""

from sparsemc._cli.main import main

if __name__ == "__main__":
    main()
