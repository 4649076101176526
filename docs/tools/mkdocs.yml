site_name: pomodel
docs_dir: ..
site_dir: ../../site
exclude_docs: |
  benchmarks/
  tools/
use_directory_urls: false
hooks: [site.py]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, toc.integrate]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            preload_modules: [sensitivity, pomodel, training]
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: [zero]
            group_by_category: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_signature_annotations: true
            signature_crossrefs: true
            show_symbol_type_heading: true
            show_attribute_values: false
            show_labels: false
            show_bases: false
            show_source: false
            show_root_toc_entry: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.escapeall
  - pymdownx.arithmatex: { generic: true }
nav:
  - Home: index.md
  - Walkthroughs:
      - walkthroughs/1-robust-opf.md
      - walkthroughs/2-kkt-by-hand.md
      - walkthroughs/3-chain-rule.md
      - walkthroughs/4-real-time.md
      - walkthroughs/5-own-grid.md
      - walkthroughs/6-any-model.md
      - walkthroughs/7-a-day.md
      - walkthroughs/8-ac.md
      - walkthroughs/9-extending.md
  - Guides:
      - commands.md
      - methods.md
      - changes.md
      - kkt.md
  - Models:
      - model.md
      - redispatch.md
      - security.md
      - horizons.md
      - ac.md
      - paper.md
  - Evidence:
      - results.md
      - limits.md
  - Reference:
      - studies.md
      - networks.md
      - histories.md
      - formats.md
      - api/options.md
      - glossary.md
      - architecture.md
      - changelog.md
  - Python API:
      - Overview: api.md
      - cases: api/cases.md
      - cases.plots: api/cases.plots.md
      - training: api/training.md
      - pomodel: api/pomodel.md
      - sensitivity: api/sensitivity.md
