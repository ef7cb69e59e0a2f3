site_name: bayesgof
site_description: Does a survival model fit, where does it fail, and what should change?
use_directory_urls: false

theme:
  name: mkdocs
  highlightjs: false # it would be fetched from the network
extra_css: [style.css]

exclude_docs: |
  tables/
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Check, repair, validate:
      - Checking a model: checks.md
      - A gallery of faults: gallery.md
      - Repairing a model: repair.md
      - Validating predictions: predictions.md
      - Effects and curves for a paper: effects.md
      - Flexible families, cure and extrapolation: extrapolation.md
      - Events found at visits: visits.md
      - Competing risks and several states: states.md
  - Models and data:
      - Data and formulas: data.md
      - Models and priors: models.md
      - Changing effects, curves and groups: terms.md
      - With PyMC and ArviZ: pymc.md
      - Outside models: outside.md
      - The command line: command.md
      - Reading files: files.md
      - Coming from R or lifelines: migrating.md
  - Evidence:
      - Methods: methods.md
      - Validation: validation.md
      - Performance: performance.md
  - Reference:
      - API: api.md
      - Limits: limits.md
      - Saving a fit: saving.md
      - Upgrading: changelog.md
      - Architecture: architecture.md

markdown_extensions:
  - pymdownx.snippets:
      base_path: [docs]
      check_paths: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/shared_arguments.py]
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
