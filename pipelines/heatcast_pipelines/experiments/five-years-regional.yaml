extends: quick
description: A new network that learns a region from five years alone, to set beside transfer-regional.
data:
  daily_mean: true
  static: []
  train_years: 5
training:
  checkpoints: 1
  max_passes: 8
calibration:
  starts: 96
products:
  enabled: false
