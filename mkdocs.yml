site_name: Voltbid
site_description: An open bidding engine for grid batteries
site_dir: out/manual
use_directory_urls: false
strict: true

nav:
  - Start here: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Read price files: prices.md
      - Backtest and sweep: backtesting.md
      - Expect, review and add up sites: trading.md
      - Choose a strategy: strategies.md
      - Describe outages and fees: outages.md
      - Add wind, solar or load: renewables.md
      - Limit the loss in a spike: stress.md
      - Value a project: lifetime.md
      - Run other studies: studies.md
      - Bid in ERCOT: ercot.md
      - Bid in Germany: germany.md
      - Bid in Australia: nem.md
      - Settle a real day: settlement.md
      - Run the daemon: operations.md
      - Submit to the market: submission.md
      - Deliver bids: delivery.md
      - Monitor the daemon: monitoring.md
      - Write a plugin: plugins.md
      - Work on Voltbid: development.md
  - Concepts:
      - What a backtest assumes: assumptions.md
      - Markets: markets.md
      - Reserves: reserves.md
      - Forecasting: forecasting.md
      - Ageing and yearly budgets: ageing.md
      - The strategy stacked: stacked.md
      - The strategy soc-policy: soc-policy.md
      - The day-ahead strategies: day-ahead.md
      - The strategies for plants: plant-strategies.md
      - The strategy hybrid-storage: hybrid-storage.md
      - The cache and the cores: speed.md
      - Architecture: architecture.md
  - Reference:
      - Results: results.md
      - Commands: reference/commands.md
      - The site file: site-file.md
      - Site keys: reference/site-keys.md
      - Python API: reference/python-api.md
      - Glossary: glossary.md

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
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
