site_name: qmdask
site_dir: build/site
use_directory_urls: false  # so that the pages open from a disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_style: default}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - index.md
  - tutorial.md
  - worth.md
  - Tasks:
      - data.md
      - meshes.md
      - choosing.md
      - full-quadratic.md
      - kernel.md
      - compact.md
      - prediction.md
      - streams.md
      - sensors.md
      - clusters.md
      - neighbours.md
  - Reference:
      - api.md
      - docstrings.md
      - method.md
      - store.md
      - scaling.md
      - benchmarks.md
      - reproduction.md
      - architecture.md
