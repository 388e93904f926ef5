site_name: xflowcast
site_dir: build/manual
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - index.md
  - methods.md
  - perturbations.md
  - data.md
  - products.md
  - scores.md
  - figures.md
  - scaling.md
  - results.md
  - papers.md
  - api.md
  - formats.md
  - architecture.md
