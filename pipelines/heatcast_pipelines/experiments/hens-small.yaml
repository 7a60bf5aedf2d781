extends: hens
description: An SFNO ensemble for a laptop, on the simulated planet or on any global source of a few degrees.
data:
  sources: []
  label: null
  planet: {days: 1095}
  skip_absent: true
  period: null
  step_hours: auto
  splits: auto
model:
  options: {preset: small, scale_factor: 1, width: 32, blocks: 4}
  predict_change: true
  transform: anomaly
  geometry: [sin_latitude, variability]
training:
  checkpoints: 2
  loss: {calls: 2}
  epochs: 6
  patience: 3
  samples_per_epoch: auto
  budget_cells: 2e7
  max_passes: 8
  batch_size: 4
  workers: 1
  sharded: false
  activation_checkpointing: false
  learning_rate: 2e-3
  warmup_steps: 20
  max_gradient_norm: 1
  validation_samples: 64
  cache_gb: 1
forecast:
  days: 7
  starts: 24
  vectors: 2
  output: members
  batch_size: 16
  bins: 128
