extends: dlwp
name: heat
data:
  sources: gs://weatherbench2/datasets/era5/1959-2023_01_10-wb13-6h-1440x721_with_derived_variables.zarr
  targets: [t2m, z500]
training:
  checkpoints: 4
forecast:
  days: 7
  starts: 24
hindcast:
  # It is kept up to date, on the grid that the model was trained on.
  sources: gs://gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3
