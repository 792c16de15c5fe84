site_name: jaxmsm
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

hooks: [docs/generate.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/signatures.py]
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            filters: ["!^_"]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How-tos:
      - how-to/install.md
      - how-to/migrating.md
      - how-to/events.md
      - how-to/compare.md
      - how-to/uncertainty.md
      - how-to/many-series.md
      - how-to/volatility-targeting.md
      - how-to/gpu.md
      - how-to/morning-job.md
      - how-to/global.md
      - how-to/optimise.md
      - how-to/train.md
      - how-to/extend.md
  - Explanations:
      - explanation/model.md
      - explanation/filters.md
      - explanation/estimation.md
      - explanation/forecasts.md
      - explanation/portfolios.md
      - explanation/experiments.md
      - explanation/performance.md
  - Reference:
      - reference/fitting.md
      - reference/results.md
      - reference/jax.md
      - reference/errors.md
      - reference/cli.md
      - reference/files.md
      - reference/updates.md
  - code-map.md
