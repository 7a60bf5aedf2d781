description: DLWP for a laptop, on the simulated planet or on any global source.
data:
  variables: [t2m, z500, z1000, tau300_700]
  skip_absent: true
  planet: {days: 1095}
model:
  name: dlwp
  transform: anomaly
  predict_change: true
  geometry: [sin_latitude, variability]
training:
  checkpoints: 2
  epochs: 8
  patience: 3
  samples_per_epoch: auto
  budget_cells: 2e7
  max_passes: 8
  validation_samples: 64
  batch_size: 4
  optimizer: adamw
  learning_rate: 2e-3
  schedule: cosine
  warmup_steps: 20
  max_gradient_norm: 1
forecast:
  days: 7
  starts: 24
  vectors: 2
calibration:
  amplitudes: [0.35, 0.8]
