site_name: wiredyn
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            show_if_no_docstring: false
            merge_init_into_class: true
            heading_level: 3
nav:
  - index.md
  - tutorial.md
  - Models:
      - flows.md
      - writing-boxes.md
      - wiring.md
      - oapply.md
      - strata.md
      - discrete.md
      - drawing.md
  - Questions:
      - solving.md
      - stochastic.md
      - analysis.md
      - continuation.md
      - optimizing.md
      - sweeps.md
      - explorer.md
  - Data:
      - fitting.md
      - filtering.md
      - district.md
      - files.md
  - The library:
      - boxes.md
      - groups.md
      - models.md
      - imperial.md
      - programmes.md
      - patches.md
  - Reference:
      - limits.md
      - methods.md
      - command.md
      - saving.md
      - format.md
      - sbml.md
      - performance.md
      - algebraicdynamics.md
      - api.md
      - architecture.md
