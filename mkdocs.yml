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
  - md_in_html
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
nav:
  - Tutorials:
      - index.md
      - course/1-deep-bsde.md
      - course/2-mean-field.md
      - course/3-rec-market.md
      - course/4-principal.md
      - course/5-your-own-game.md
      - course/6-when-it-fails.md
      - course/7-weather.md
      - course/8-moral-hazard.md
  - How-to guides:
      - real-market.md
      - games.md
      - volatility.md
      - keras.md
      - league.md
      - contracts.md
      - results.md
      - troubleshooting.md
      - teaching.md
  - Explanation:
      - method.md
      - checks.md
      - paper.md
      - paper-to-code.md
      - accuracy.md
      - baselines.md
      - performance.md
      - limits.md
      - architecture.md
  - Reference:
      - command-line.md
      - market-file.md
      - settings.md
      - files.md
      - catalogue.md
      - api.md
      - references.md
