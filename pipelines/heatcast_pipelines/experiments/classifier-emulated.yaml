extends: classifier-small
description: The classifier for a short record. It learns from an emulator's centuries first, and then from the record.
classifier:
  delays_days: [0]
  spectrum_size: 24
  from_logistic: true
  emulator:
    seasons: 300
training:
  epochs: 2
  samples_per_epoch: 512
  learning_rate: 1e-4
finetunes: []
