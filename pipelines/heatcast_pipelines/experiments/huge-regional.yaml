extends: quick
description: >-
  7,424 members from 40 starts in the hot season of any regional record, beside 32 and 58 of them.
  It takes the checkpoints of `quick` where that has run.
forecast:
  starts: 40
  months: hottest
  vectors: 1856
  batch_size: 116
  variables: [t2m]
  fit_disk: false
calibration:
  # The scale of the spread is then not fitted to a handful of members.
  vectors: 8
scores:
  diagnostics: [tails]
products:
  enabled: false
