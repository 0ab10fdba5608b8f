site_name: bigdemog
site_dir: build/manual
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [wide.css]
hooks: [scripts/mathematics.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - from-r.md
  - Case studies:
      - whale.md
      - luck.md
      - carlina.md
      - crowding.md
      - million.md
      - oystercatcher.md
  - How to:
      - models.md
      - ipms.md
      - census.md
      - files.md
      - padrino.md
      - growth.md
      - life-course.md
      - random-years.md
      - feedback.md
      - stochastic.md
      - sensitivity.md
      - simulation.md
      - figures.md
      - recipes.md
  - Reference:
      - reference.md
      - command.md
      - model-files.md
      - methods.md
      - validation.md
      - limits.md
  - Internals:
      - performance.md
      - architecture.md
