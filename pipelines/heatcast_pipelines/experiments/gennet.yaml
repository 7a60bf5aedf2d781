description: GenNet at the settings of Lopez-Gomez et al. (2022).
data:
  # The WeatherBench 2 stores list potential vorticity and radiation but hold no values for them.
  sources: gs://gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3
  label: ERA5
  variables: [t2m, z300, z500, z700, pv300, pv500, pv700, olr, swvl1, swvl2, swvl3, swvl4]
  static: [lsm, z_surface]
  period: [1979, 2021]
  daily_mean: true
  face_size: 48
  splits: {train: [1979, 2012], validation: [2013, 2016], test: [2017, 2021]}
model:
  name: heatnet
  task: direct
  input_times: 7
  output_times: 28
  inputs: [
    "t2m:standardised", t2m,
    "z300:standardised", "z500:standardised", "z700:standardised", z300, z500, z700,
    "pv300:standardised", "pv500:standardised", "pv700:standardised", pv300, pv500, pv700,
    olr, swvl1, swvl2, swvl3, swvl4,
  ]
  outputs: ["t2m:standardised"]
  forcings: [insolation, season_sin, season_cos]
  geometry: [sin_latitude, cos_latitude, sin_longitude, cos_longitude]
training:
  checkpoints: 1
  loss: {name: mse, l1: 1e-8, l2: 1e-7}
  epochs: 100
  patience: 10
  batch_size: 32
  optimizer: adam
  learning_rate: 1e-3
  cache_gb: 16
forecast:
  days: 28
  starts: 260
  vectors: 4
  perturbation: {method: noise}
