extends: five-years-regional
description: >-
  Pre-training on the globe (data.sources, or else a simulated planet), then fine-tuning on five years of a
  region (--source).
data:
  # What the pre-training uses must be in the region's record too.
  variables: [t2m]
  planet: {days: 1825}
  train_years: null
finetunes:
  - data:
      sources: []
      variables: [t2m, z500, z1000, tau300_700]
      train_years: 5
