site_name: xflowcast
site_description: Calibrated ensemble forecasts, and their scores, from an xarray Dataset
site_dir: build/manual
use_directory_urls: false
theme:
  name: material
  font: false  # so that a page fetches nothing from another site
  icon:
    logo: material/weather-windy
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - search.suggest
    - toc.follow
extra_css:
  - manual.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
hooks:
  - ci/reference.py
plugins:
  - search:
      separator: '[\s\-_.,:()=\[\]"`/]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions:
              - ci/reference.py:Docstrings
            filters: public
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Start: index.md
  - Guide:
      - data.md
      - methods.md
      - perturbations.md
      - products.md
      - scores.md
      - figures.md
      - scaling.md
      - glossary.md
  - Results:
      - results.md
      - papers.md
  - Reference:
      - Overview: api.md
      - reference/forecasting.md
      - reference/products.md
      - reference/scores.md
      - reference/plots.md
      - reference/files.md
      - reference/systems.md
      - reference/command-line.md
      - formats.md
      - architecture.md
