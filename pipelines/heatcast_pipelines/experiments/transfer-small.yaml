extends: dlwp-small
description: >-
  Pre-training on climate-model output (data.sources), then fine-tuning on reanalysis (--source).
  Each defaults to a simulated planet.
data:
  # What the pre-training uses must be in the reanalysis too.
  variables: [t2m]
  static: []
  daily_mean: true
  face_size: 24
finetunes:
  - data:
      sources: []
      planet: {days: 730, seed: 1}
    training:
      loss: {parent_penalty: 1e-5}
      learning_rate: 1e-3
