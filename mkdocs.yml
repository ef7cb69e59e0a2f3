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
  - Your task:
      - index.md
      - outside.md
      - trial.md
      - predictions.md
      - extrapolation.md
      - visits.md
      - states.md
  - Reference:
      - report.md
      - checks.md
      - gallery.md
      - repair.md
      - effects.md
      - data.md
      - models.md
      - terms.md
      - pymc.md
      - command.md
      - files.md
      - saving.md
      - migrating.md
      - limits.md
      - changelog.md
      - api.md
  - Methods:
      - methods.md
      - methods-checks.md
      - sources.md
      - architecture.md
  - Evidence:
      - validation.md
      - performance.md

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
