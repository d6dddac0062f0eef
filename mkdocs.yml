site_name: jadmm
exclude_docs: hooks.py
theme: readthedocs
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            extensions: [docs/hooks.py]
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - gallery.md
  - choosing.md
  - catalogue.md
  - statuses.md
  - hard_cases.md
  - algorithms.md
  - blocks.md
  - stochastic.md
  - transformations.md
  - devices.md
  - selection.md
  - estimators.md
  - extending.md
  - migrating.md
  - performance.md
  - papers.md
  - changes.md
  - architecture.md
  - reference.md
