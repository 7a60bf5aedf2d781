description: A network that makes its own spread, fitted to any source, global or regional, and to a laptop.
data:
  variables: [t2m, z500, z1000, tau300_700]
  skip_absent: true
  grid: auto
  test_years: auto
  validation_years: auto
  climate_years: 30
  long_climate_harmonics: 6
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
  starts: auto
  fit_disk: true
  vectors: 8
  batch_size: 8
  perturbation: {method: learned}
calibration:
  starts: auto
on_daily_data:
  # A whole week a call, with a memory of the last year.
  model:
    options: {widths: [16, 32, 48], blocks: 1, linear_path: true}
    output_times: 7
    memory_days: [5, 15, 60, 365]
    noise_km: [500, 500, 1000, 1000, 1000, 1000, 2000, 2000]
    noise_cells: [0.7, 2, 2, 4, 4, 4, 10, 10]
    forcings: [insolation, normal, spread]
  training:
    loss:
      calls: 1
      lead_decay: 0.5
      coherence: 0.3
      phases: [{share: 0.4, single: true}]
    budget_cells: 2.4e7
    max_passes: 12
    validation_samples: 64
    batch_size: 2
    batch_cells: 16000
    learning_rate: 3e-3
    weight_decay: 0.4
    keep: last
