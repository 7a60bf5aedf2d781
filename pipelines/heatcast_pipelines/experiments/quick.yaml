description: A network that makes its own spread, fitted to any source, global or regional, and to a laptop.
data:
  variables: [t2m, z500, z1000, tau300_700]
  skip_absent: true
  grid: auto
model:
  name: noisy-unet
  transform: anomaly
  predict_change: true
  call_hours: 24
  noise_km: [500, 1000, 1000, 2000]
  noise_cells: [0.7, 2, 4, 10]
  forcings: [insolation, solar_time_sin, solar_time_cos, normal, spread]
  geometry: [sin_latitude, abs_sin_latitude]
training:
  checkpoints: 2
  loss:
    name: crps
    fairness: 0.95
    channel_weights: heat
    calls: 4
    phases:
      - {share: 0.66, calls: 1, single: true}
      - {share: 0.15, calls: 1}
      - {share: 0.15, calls: 2}
  epochs: 4
  samples_per_epoch: auto
  budget_cells: 1.3e7
  max_passes: 4
  validation_samples: 16
  batch_size: 4
  optimizer: muon
  learning_rate: 1e-2
  betas: [0.9, 0.99]
  weight_decay: 0.1
  schedule: linear
  warmup_steps: 20
  max_gradient_norm: 1
forecast:
  days: 7
  starts: 24
  fit_disk: true
  vectors: 8
  batch_size: 8
  perturbation: {method: learned}
calibration:
  starts: 48
