extends: quick
description: A small ensemble on the simulated planet.
data:
  planet: {days: 730}
  variables: [t2m, d2m, z500]
  targets: [t2m, heat_index, z500]
model:
  options: {widths: [16, 32]}
training:
  epochs: 2
  budget_cells: 1.5e6
  validation_samples: 8
forecast:
  starts: 10
calibration:
  starts: 9
products:
  regions:
    - {name: Europe, box: {south: 36, north: 60, west: -10, east: 30}, land: true}
    - {name: South Asia, box: {south: 8, north: 32, west: 68, east: 92}, land: true}
    - {name: Australia, box: {south: -39, north: -11, west: 113, east: 154}, land: true}
