site_name: cadtorch
site_description: Cooperative activity detection in cell-free wireless networks, in PyTorch
use_directory_urls: false # so that site/index.html works with no server
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  generate/
  __init__.py
  __pycache__/
hooks: [docs/generate/site.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            heading_level: 3
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            members: false

nav:
  - Overview: index.md
  - Tutorials:
      - tutorial.md
      - layers.md
      - paper.md
      - recordings.md
      - gallery.md
  - How to:
      - detectors.md
      - data.md
      - channels.md
      - real-signals.md
      - prach.md
      - decisions.md
      - payload.md
      - scenarios.md
      - figures.md
      - training.md
      - own-detector.md
      - learned.md
      - deployment.md
      - unsourced.md
      - clusters.md
      - large-networks.md
  - Method:
      - method.md
      - networks.md
      - studies.md
      - performance.md
  - Reference:
      - glossary.md
      - reference.md
      - api.md
      - architecture.md
