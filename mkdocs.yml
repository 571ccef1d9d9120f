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
  - Tutorial: tutorial.md
  - Using it:
      - Choosing a detector: detectors.md
      - Your own data: data.md
      - Real signals: real-signals.md
      - Scenarios: scenarios.md
      - Sweeps, metrics and figures: figures.md
      - Deployment: deployment.md
      - Unsourced access: unsourced.md
      - Clusters: clusters.md
      - One network on several machines: large-networks.md
  - Learning:
      - The shipped networks: networks.md
      - Training: training.md
      - Your own detector: own-detector.md
  - Background:
      - The method: method.md
      - The paper's claims: studies.md
      - Performance: performance.md
  - Reference:
      - Keys and outputs: reference.md
      - Python: api.md
      - Architecture: architecture.md
