# `make docs` builds the manual with Zensical. docs/site/gather.py lays out the sources like the repository.
site_name: mcs-sweep
docs_dir: out/manual
site_dir: out/site
strict: true

nav:
  - Overview: README.md
  - Tutorial: docs/tutorial.md
  - Results:
      - docs/recipes.md
      - docs/dataset.md
      - docs/analysis.md
      - docs/figures.md
      - data/README.md
  - Sweeps:
      - docs/spec.md
      - docs/commands.md
      - docs/cluster.md
      - docs/stores.md
      - docs/guarantees.md
  - Your own work:
      - docs/extending.md
      - docs/own-model.md
      - docs/recover.md
  - Methods:
      - docs/theory.md
      - docs/solver.md
      - docs/high-rank.md
      - docs/rivals.md
      - docs/ensembles.md
      - docs/rank-one.md
      - docs/completion.md
  - Findings:
      - docs/validation.md
      - docs/studies/solvers.md
      - docs/studies/rank.md
      - docs/studies/conditioning.md
      - docs/studies/universality.md
      - docs/studies/completion.md
      - docs/studies/finite-size.md
  - API reference: api.md
  - CHANGELOG.md
  - CONTRIBUTING.md

theme:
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
