site_name: sbmd_jax
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start here:
      - Overview: index.md
      - tutorial.md
      - glossary.md
  - Research:
      - problems.md
      - methods.md
      - own-method.md
      - choosing.md
      - geometries.md
      - models.md
      - studies.md
      - rare-events.md
  - optax:
      - optax.md
      - jaxopt.md
  - Fitting files:
      - solve.md
      - files.md
  - Theory:
      - theory.md
      - proofs.md
      - errata.md
      - results.md
  - Reference:
      - api.md
      - commands.md
      - formats.md
      - performance.md
      - architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            show_root_heading: true
            show_root_members_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]
