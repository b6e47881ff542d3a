# `make docs` builds the manual into out/site. The site has the repository's layout, so paths here start at its root.
site_name: mcs-sweep
site_dir: out/site
strict: true
hooks: [docs/site/hooks.py]

nav:
  - Overview: README.md
  - Tutorial: docs/tutorial.md
  - Sweeps:
      - docs/spec.md
      - docs/commands.md
      - docs/cluster.md
      - docs/guarantees.md
  - Results:
      - docs/dataset.md
      - docs/analysis.md
      - docs/recipes.md
      - docs/export.md
      - data/README.md
  - Your own work:
      - docs/extending.md
      - docs/recover.md
  - Methods:
      - docs/theory.md
      - docs/solver.md
      - docs/high-rank.md
      - docs/rivals.md
      - docs/ensembles.md
      - docs/rank-one.md
      - docs/completion.md
  - Findings:  # the hooks add each page of docs/studies
      - docs/validation.md
  - API reference: api.md
  - CHANGELOG.md
  - CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # it would come from the internet
  features: [navigation.sections, content.code.copy]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

extra:
  # The offline plugin fetches a script from the internet, unless one here has "iframe-worker" in its name.
  polyfills: [docs/site/iframe-worker.js]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/site/shared_entries.py]
            filters: ["!^_", "!^estimate_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
