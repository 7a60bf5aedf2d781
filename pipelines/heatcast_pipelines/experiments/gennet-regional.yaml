extends: gennet-small
description: GenNet for a laptop, on any regional record.
data:
  planet: null
  variables: [t2m, tasmin, z500]
  test_years: auto
  validation_years: auto
model:
  inputs: ["t2m:standardised", t2m, "tasmin:standardised", "z500:standardised", z500]
  output_times: 14
training:
  validation_samples: 512
  batch_size: 16
forecast:
  days: 14
  starts: auto
calibration:
  starts: 96
products:
  enabled: false
