extends: classifier
description: The classifier for a laptop, cross-validated by whole years, on the simulated planet or any global source.
data:
  sources: []
  label: null
  planet: {days: 2922}
  skip_absent: true
  period: null
  splits: auto
model:
  options: {filters: [8, 16], kernel_sizes: [3, 3], hidden: 32}
classifier:
  delays_days: [0, 1, 5, 10]
  trials: 3
  folds: 4
  spectrum_size: 16
training:
  batch_size: 32
  samples_per_epoch: 256
  learning_rate: 1e-3
