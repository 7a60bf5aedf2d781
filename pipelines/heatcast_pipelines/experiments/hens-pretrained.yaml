extends: hens
description: The published huge ensemble, calibrated on ERA5, on the Pacific Northwest heatwave of June 2021.
pretrained: hens-published
imports:
  - https://portal.nersc.gov/cfs/m4416/hens/earth2mip_prod_registry
  - https://portal.nersc.gov/cfs/m4416/hens/d2m_sfno_linear_74chq_sc2_layers8_edim620_wstgl2-epoch70_seed16.nc
data:
  period: [2010, 2021]
  # The checkpoints have learnt from the years up to 2015, so they are calibrated and tested on later ones.
  splits: {train: null, climatology: [2010, 2019], validation: 2020, test: 2021}
forecast:
  days: 10
  starts: [2021-06-20, 2021-06-22, 2021-06-24]
  vectors: 4
  output: members
  precision: bfloat16
calibration:
  starts: 12
  vectors: 1
products:
  regions:
    - {name: Pacific Northwest, box: {south: 45, north: 52, west: -123, east: -119}, land: true}
