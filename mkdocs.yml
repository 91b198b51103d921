site_name: ottojax
site_description: A differentiable optimiser for quantum thermal machines
use_directory_urls: false  # so that the built site opens from the disk

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Overview: index.md
  - tutorial.md
  - models.md
  - sensitivities.md
  - grids.md
  - devices.md
  - dynamics.md
  - machines.md
  - large.md
  - oscillators.md
  - strong.md
  - worked.md
  - control.md
  - gallery.md
  - misprints.md
  - performance.md
  - api.md
  - contributing.md

not_in_nav: /results/

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

hooks: [scripts/docs_hooks.py]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
