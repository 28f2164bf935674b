site_name: qmcl_mpi
strict: true
theme:
  name: readthedocs
  highlightjs: false  # which would load from another host
extra_css: [tables.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Tutorials: [tutorials/equation.md, tutorials/data.md]
  - How to:
      - how-to/equation.md
      - how-to/loop.md
      - how-to/program.md
      - how-to/solver.md
      - how-to/family.md
      - how-to/domains.md
      - how-to/data.md
      - how-to/files.md
      - how-to/memory.md
      - how-to/python.md
      - how-to/compiled.md
      - how-to/clusters.md
  - Reference:
      - reference/commands.md
      - reference/configuration.md
      - reference/api.md
      - reference/files.md
      - reference/model.md
      - reference/training.md
      - glossary.md
  - Results: [results/accuracy.md, results/performance.md]
  - Contributing: [design.md, development.md]
