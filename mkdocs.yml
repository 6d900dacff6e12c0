site_name: jax_oft
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - getting-started.md
  - from-other-solvers.md
  - conventions.md
  - methods-and-boundaries.md
  - obstacles.md
  - layers.md
  - low-rank.md
  - recordings.md
  - microscopes.md
  - ultrasound.md
  - fitting.md
  - own-instruments.md
  - commands.md
  - files.md
  - errors.md
  - scaling.md
  - performance.md
  - limits.md
  - method.md
  - glossary.md
  - api.md
  - reference.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_source: false
