extends: quick
description: A small DLWP ensemble on the simulated planet.
data:
  planet: {days: 730}
  variables: [t2m, d2m, z500]
  targets: [t2m, heat_index, z500]
  face_size: 16
model:
  options: {widths: [16, 32, 64]}
training:
  epochs: 4
  budget_cells: 2.5e6
  validation_samples: 32
  learning_rate: 3e-3
forecast:
  starts: 12
calibration:
  starts: 6
  amplitudes: [0.8]
products:
  regions:
    - {name: Europe, box: {south: 36, north: 60, west: -10, east: 30}, land: true}
    - {name: South Asia, box: {south: 8, north: 32, west: 68, east: 92}, land: true}
    - {name: Australia, box: {south: -39, north: -11, west: 113, east: 154}, land: true}
