site_name: bigdemog
site_dir: build/manual
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Models:
      - models.md
      - ipms.md
      - census.md
      - model-files.md
      - files.md
      - padrino.md
  - Analyses:
      - growth.md
      - life-course.md
      - random-years.md
      - feedback.md
      - stochastic.md
      - sensitivity.md
      - simulation.md
      - oystercatcher.md
      - figures.md
  - Look-up:
      - command.md
      - reference.md
      - from-r.md
      - validation.md
      - performance.md
      - limits.md
      - architecture.md
