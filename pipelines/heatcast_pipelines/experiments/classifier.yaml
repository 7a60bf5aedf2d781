description: The long-lasting heatwave classifier of Jacques-Dumas et al. (2022), from 5% to 2.5% to 1.25% events.
data:
  sources: gs://weatherbench2/datasets/era5/1959-2023_01_10-6h-240x121_equiangular_with_poles_conservative.zarr
  label: ERA5
  variables: [t2m, z500]
  static: [lsm]
  period: [1959, 2022]
  daily_mean: true
  grid: source
  splits: {train: [1959, 2014], validation: [2015, 2016], test: [2017, 2022]}
model:
  name: classifier
  task: classifier
event:
  duration_days: 14
  level: 0.05
classifier:
  protocol: stacked
  delays_days: [0, 1, 5, 10, 15]
  trials: 40
training:
  epochs: 10
  patience: 10
  keep: last
  batch_size: 1000
  # The paper's epoch holds about this many: the events among 648,000 samples, and twice as many other days.
  samples_per_epoch: 97200
  optimizer: amsgrad
  learning_rate: 2e-4
  betas: [0.5, 0.999]
  precision: float32
finetunes:
  - {event: {level: 0.025}, training: {epochs: 5}}
  - {event: {level: 0.0125}}
