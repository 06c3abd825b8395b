site_name: srtm
site_description: Estimate a fast state from slow averages and sums.
site_dir: build/docs
use_directory_urls: false  # So that the pages open from disk, with no server.

validation:
  anchors: warn  # So that a strict build fails on a link to a heading that is gone.

theme:
  name: readthedocs

nav:
  - Tutorial: tutorial.md
  - Overview: index.md
  - Data and models:
      - Time-stamped data: frames.md
      - Calendars: calendars.md
      - Models from parts: parts.md
      - Writing a model: models.md
      - Measurements and results: measurements.md
  - Fitting and answers:
      - Fitting and checking: fitting.md
      - Uncertain parameters: uncertainty.md
      - Backtests: backtests.md
      - Questions: questions.md
      - Plots: plots.md
  - Official statistics:
      - Disaggregation: disaggregation.md
      - Tables and identities: accounts.md
      - Nowcasts: nowcasts.md
  - Other models and uses:
      - Continuous time: continuous.md
      - Positive quantities and other noises: noise.md
      - Nonlinear plants: nonlinear.md
      - Fleets: fleets.md
      - Streaming: streaming.md
  - Speed and size:
      - Performance: performance.md
      - Strategies: strategies.md
      - On a GPU: gpu.md
      - Scale: scale.md
  - Reference:
      - Coming from other tools: migrating.md
      - Mathematics: mathematics.md
      - Accuracy: accuracy.md
      - Architecture: architecture.md
      - API reference: api.md

markdown_extensions:
  - admonition
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              # Signatures leave out the types of pandas and matplotlib objects.
              warn_missing_types: false
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
