site_name: wiredyn
theme: readthedocs
hooks: [docs/hooks.py]
extra_css: [tables.css]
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
            filters:
              - "!^_[^_]"  # Private names, as by default.
              # Members that only the package's own modules use.
              - "!^(built_in|by_column|loss_name|is_seen|noise_prior|reporting_prior|holding|machine_values)$"
nav:
  - index.md
  - Getting started:
      - tutorial.md
      - gallery.md
      - glossary.md
  - How-to guides:
      - how-to/from-equations.md
      - how-to/extend-a-box.md
      - how-to/changing-transmission.md
      - how-to/choose-a-model.md
      - how-to/write-a-paper.md
      - how-to/from-other-tools.md
      - district.md
      - country.md
      - programmes.md
  - "Reference: building models":
      - flows.md
      - writing-boxes.md
      - wiring.md
      - strata.md
      - discrete.md
      - drawing.md
  - "Reference: using models":
      - solving.md
      - stochastic.md
      - analysis.md
      - continuation.md
      - sweeps.md
      - fitting.md
      - filtering.md
      - optimizing.md
      - explorer.md
  - "Reference: the malaria library":
      - boxes.md
      - groups.md
      - patches.md
      - models.md
      - imperial.md
  - "Reference: files and interfaces":
      - files.md
      - saving.md
      - format.md
      - sbml.md
      - command.md
      - api.md
      - limits.md
  - Explanation:
      - oapply.md
      - methods.md
      - performance.md
      - algebraicdynamics.md
      - architecture.md
