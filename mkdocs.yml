site_name: srtm
site_description: Estimate a fast state from slow averages and sums.
site_dir: build/docs
use_directory_urls: false  # So that the pages open from disk, with no server.

theme:
  name: readthedocs

nav:
  - Overview: index.md
  - Using srtm:
      - Writing a model: models.md
      - Models from parts: parts.md
      - Continuous time: continuous.md
      - Measurements: measurements.md
      - Questions: questions.md
      - Nonlinear plants: nonlinear.md
      - Positive quantities and other noises: noise.md
      - Time-stamped data: frames.md
      - Calendars: calendars.md
      - Plots: plots.md
      - Strategies: strategies.md
      - Fitting: fitting.md
      - Uncertain parameters: uncertainty.md
      - Backtests: backtests.md
      - Fleets: fleets.md
      - Disaggregation: disaggregation.md
      - Tables and identities: accounts.md
      - Streaming: streaming.md
      - On a GPU: gpu.md
      - Scale: scale.md
      - Coming from other tools: migrating.md
  - Background:
      - Mathematics: mathematics.md
      - Accuracy: accuracy.md
      - Performance: performance.md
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
