site_name: heatcast
site_description: Forecast extreme heat with large neural ensembles.
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would load from outside
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Start here: index.md
  - Using it:
      - commands.md
      - python.md
      - configuration.md
      - data.md
      - stations.md
      - corrections.md
      - live.md
      - service.md
      - products.md
      - case.md
      - api.md
  - Models:
      - training.md
      - noisy-unet.md
      - published.md
      - own-model.md
      - ensembles.md
      - scores.md
  - The papers:
      - papers/dlwp.md
      - papers/heatnet.md
      - papers/classifier.md
      - papers/sfno.md
  - Measurements:
      - results.md
      - speed.md
  - Running and changing it:
      - hindcast.md
      - operations.md
      - formats.md
      - development.md
