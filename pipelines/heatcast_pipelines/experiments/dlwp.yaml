description: DLWP on the cubed sphere at the settings of Weyn et al. (2020).
data:
  sources: gs://weatherbench2/datasets/era5/1959-2023_01_10-6h-240x121_equiangular_with_poles_conservative.zarr
  label: ERA5
  variables: [z500, z1000, tau300_700, t2m]
  static: [lsm, z_surface]
  period: [1979, 2018]
  step_hours: 6
  face_size: 48
  splits: {train: [1979, 2012], validation: [2013, 2016], test: [2017, 2018]}
model:
  name: dlwp
  input_times: 2
  output_times: 2
  forcings: [insolation]
training:
  checkpoints: 1
  loss: {name: mse, calls: 2, area_weighted: false}
  epochs: 1000
  min_epochs: 100
  patience: 50
  batch_size: 32
  optimizer: adam
  learning_rate: 1e-3
  cache_gb: 8
forecast:
  days: 14
  starts: 208
  vectors: 4
