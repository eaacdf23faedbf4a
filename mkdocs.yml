site_name: hbjax
site_description: Hierarchical Bayesian inference on ensembles of time series, in JAX
site_dir: build/site
strict: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # A web font would need the network.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

hooks: [tools/site/hooks.py]
watch: [hbjax, README.md, CHANGELOG.md]
extra_css: [assets/site.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 4}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, block_syntax: [dollar], inline_syntax: [dollar]}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site/docstrings.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: false
            members_order: [__all__, source]
            filters: public
            line_length: 90

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/rates.md
      - tutorials/own-model.md
      - tutorials/notebooks.md
  - Guides:
      - guides/files.md
      - guides/cleaning.md
      - guides/choosing-a-model.md
      - guides/recordings.md
      - guides/intervals.md
      - guides/global-fits.md
      - guides/signals.md
      - guides/diffusion.md
      - guides/results.md
      - guides/migrating.md
      - guides/scaling.md
      - guides/jax.md
      - guides/families.md
  - Reference:
      - reference/fitting.md
      - reference/files.md
      - reference/results.md
      - reference/distributions.md
      - reference/pure-functions.md
      - reference/tracks.md
      - reference/models.md
      - reference/command-line.md
      - reference/saved-file.md
      - glossary.md
  - Method:
      - method/model.md
      - method/search.md
      - method/uncertainty.md
      - method/numerics.md
      - method/thresholds.md
      - method/benchmarks.md
      - method/sources.md
  - Project:
      - changelog.md
      - architecture.md
      - development.md
