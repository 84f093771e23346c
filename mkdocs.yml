site_name: deepbsde-pa
use_directory_urls: false
theme:
  name: material
  font: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warnings: false  # Docstrings describe only the arguments that need it.
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
nav:
  - Getting started: index.md
  - Course:
      - course/1-deep-bsde.md
      - course/2-mean-field.md
      - course/3-rec-market.md
      - course/4-principal.md
      - course/5-your-own-game.md
      - course/6-when-it-fails.md
      - course/7-weather.md
  - Use:
      - market-file.md
      - command-line.md
      - files.md
      - settings.md
      - games.md
      - results.md
      - troubleshooting.md
  - Evidence:
      - paper.md
      - accuracy.md
      - checks.md
      - catalogue.md
      - baselines.md
      - performance.md
      - limits.md
  - Code:
      - paper-to-code.md
      - architecture.md
      - api.md
