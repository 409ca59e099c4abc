site_name: gp_ppl
site_description: Fully Bayesian Gaussian-process regression on PyMC
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from a network
  palette: {primary: white}
  features: [navigation.tabs, toc.integrate, navigation.footer, content.code.copy]

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Types stand in the docstrings, and tests/test_reference_docs.py holds them to the signatures.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            line_length: 90

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - which-model.md
  - Guides:
      - guides/tables.md
      - guides/effects.md
      - guides/many-inputs.md
      - guides/series.md
      - guides/maps.md
      - guides/counts-and-classes.md
      - guides/distributions.md
      - guides/groups.md
      - guides/own-model.md
      - comparison.md
      - coming-from.md
      - troubleshooting.md
  - Manual:
      - kernels.md
      - methods.md
      - limits.md
      - storage.md
      - command.md
      - files.md
      - benchmarks.md
  - Gallery: []  # filled by the hooks, from models/ and notebooks/
  - Reference: []  # filled by the hooks, from api.md and the docstrings
  - Contributing:
      - contributing.md
      - extending.md
      - formulas.md
