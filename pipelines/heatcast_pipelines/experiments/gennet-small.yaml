extends: gennet
description: GenNet for a laptop, on the simulated planet or on any global source.
data:
  sources: []
  label: null
  planet: {days: 1825}
  skip_absent: true
  period: null
  face_size: 16
  splits: auto
  test_years: 2
  validation_years: 2
model:
  options: {filters: 16}
training:
  epochs: 6
  patience: 3
  samples_per_epoch: auto
  budget_cells: 2e7
  max_passes: 2.5
  validation_samples: 128
  batch_size: 8
  optimizer: adamw
  learning_rate: 2e-3
  schedule: cosine
  warmup_steps: 20
  max_gradient_norm: 1
  cache_gb: 1
forecast:
  starts: 72
  vectors: 2
