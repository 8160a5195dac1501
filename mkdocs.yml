# scripts/docs builds the manual. Any warning, such as one of a broken link, fails the build.
site_name: surfbayes
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from a folder, with no server

theme:
  name: mkdocs
  highlightjs: false  # it would be fetched at every visit
  navigation_depth: 3
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/site_home.py]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Start:
      - tutorial.md
      - other-tools.md
      - upgrading.md
  - Use:
      - usage.md
      - inputs.md
      - design.md
      - surfaces.md
      - volumes.md
      - regions.md
      - outputs.md
      - reports.md
      - python.md
      - reference.md
  - Understand:
      - model.md
      - groups.md
      - classical.md
      - validation.md
      - validation-simulations.md
      - validation-groups.md
      - validation-regions.md
      - performance.md
  - Run elsewhere:
      - containers.md
      - clusters.md
      - platforms.md
  - contributing.md
