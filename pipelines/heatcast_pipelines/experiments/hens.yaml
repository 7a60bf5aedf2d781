description: The huge SFNO ensemble at the settings of Mahesh et al. (2024).
data:
  # A chunk of WeatherBench 2 holds 13 levels, and one of ARCO 37. But only ARCO has dewpoint and 100 m winds.
  sources:
    - gs://weatherbench2/datasets/era5/1959-2023_01_10-wb13-6h-1440x721_with_derived_variables.zarr
    - gs://gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3#2m_dewpoint_temperature,100m_u_component_of_wind,100m_v_component_of_wind
  label: ERA5
  variables: [
    t2m, d2m, tcwv, sp, msl, u10, v10, u100, v100,
    t50, t100, t150, t200, t250, t300, t400, t500, t600, t700, t850, t925, t1000,
    q50, q100, q150, q200, q250, q300, q400, q500, q600, q700, q850, q925, q1000,
    z50, z100, z150, z200, z250, z300, z400, z500, z600, z700, z850, z925, z1000,
    u50, u100hPa, u150, u200, u250, u300, u400, u500, u600, u700, u850, u925, u1000,
    v50, v100hPa, v150, v200, v250, v300, v400, v500, v600, v700, v850, v925, v1000,
  ]
  static: [lsm, z_surface]
  targets: [t2m, heat_index, z500]
  period: [1979, 2020]
  step_hours: 6
  grid: source
  splits: {train: [1979, 2015], validation: 2018, test: 2020}
model:
  name: sfno
  options: {preset: large}
  input_times: 1
  output_times: 1
  forcings: [cos_zenith]
training:
  checkpoints: 29
  loss: {name: mse, calls: 1, channel_weights: pressure}
  epochs: 70
  patience: 70
  batch_size: 64
  workers: 64
  sharded: true
  activation_checkpointing: true
  optimizer: adamw
  betas: [0.9, 0.95]
  learning_rate: 1e-3
  schedule: cosine
  validation_samples: 256
  cache_gb: 16
  max_parallel: 4
forecast:
  days: 15
  starts: 12
  vectors: 128
  output: summary
  batch_size: 2
  bins: 32
hindcast:
  # WeatherBench 2 ends in 2023.
  sources: gs://gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3
