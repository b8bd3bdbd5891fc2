"""The ``sparsemc`` command.

`main` gathers the commands of `commands/`. They, and the modules of options that they import, must
not import NumPy, so that ``--help`` is instant.

``sparsemc run`` has four stages:

1. `modelfile` reads the TOML and validates it against `schema`.
2. `questions` builds the models, and has each module of `asks/` check its questions.
3. It then runs them, which gives the report as JSON data.
4. `file_report` puts that data into words, and `pictures` draws it.
"""
