extends: classifier-small
description: >-
  The classifier on any regional record, cross-validated by whole years. Unless `event` says otherwise, a heatwave
  is one of the whole domain, in its three hottest months.
data:
  planet: null
classifier:
  delays_days: [0, 5]
  folds: 5
training:
  samples_per_epoch: 1024
finetunes: []
