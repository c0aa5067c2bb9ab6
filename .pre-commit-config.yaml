# Run scripts/setup dev first: the hooks use the tools in .venv.
repos:
  - repo: local
    hooks:
      - id: format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: lint
        name: ruff and mypy
        entry: scripts/lint
        language: system
        types: [python]
        pass_filenames: false
