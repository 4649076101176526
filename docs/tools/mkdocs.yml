site_name: pomodel
docs_dir: ..
site_dir: ../../site
exclude_docs: tools/
use_directory_urls: false
hooks: [site.py]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, toc.integrate]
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
      - walkthroughs/4-risk.md
      - walkthroughs/5-own-grid.md
      - walkthroughs/6-solvers.md
      - walkthroughs/7-extending.md
      - walkthroughs/8-redispatch.md
  - Reference:
      - model.md
      - redispatch.md
      - kkt.md
      - methods.md
      - commands.md
      - studies.md
      - networks.md
      - histories.md
      - publishers.md
      - formats.md
      - api.md
      - results.md
      - performance.md
      - limits.md
      - architecture.md
