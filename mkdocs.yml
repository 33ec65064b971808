site_name: Voltbid
site_description: An open bidding engine for grid batteries
site_dir: out/manual
use_directory_urls: false
strict: true

nav:
  - Start here: index.md
  - For everyone:
      - tutorial.md
      - site-file.md
      - prices.md
      - limits.md
  - For analysts:
      - backtesting.md
      - strategies.md
      - forecasting.md
      - trading.md
      - studies.md
      - results.md
      - speed.md
  - For operators:
      - operations.md
      - delivery.md
      - monitoring.md
  - The markets:
      - markets.md
      - reserves.md
      - ercot.md
      - germany.md
      - nem.md
  - For plugin authors:
      - plugins.md
      - development.md
  - Reference:
      - reference/commands.md
      - reference/site-keys.md
      - reference/python-api.md
      - glossary.md

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [engine]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            inherited_members: true
            merge_init_into_class: true
            show_labels: false
            show_attribute_values: false
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

markdown_extensions:
  - site_pages:SitePages
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
