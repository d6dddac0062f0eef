site_name: jadmm
exclude_docs: hooks.py
theme: readthedocs
extra_css: [style.css]
validation: {anchors: warn}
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
  - catalogue.md
  - selection.md
  - estimators.md
  - blocks.md
  - statuses.md
  - hard_cases.md
  - transformations.md
  - layers.md
  - devices.md
  - choosing.md
  - algorithms.md
  - stochastic.md
  - extending.md
  - migrating.md
  - performance.md
  - papers.md
  - changes.md
  - architecture.md
  - reference.md
