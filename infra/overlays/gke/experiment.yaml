# The hindcast needs a source that is kept up to date, on the grid that the model was trained on.
extends: dlwp
name: heat
data:
  sources: gs://gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3
  targets: [t2m, z500]
training:
  checkpoints: 4
forecast:
  days: 7
  starts: 24
