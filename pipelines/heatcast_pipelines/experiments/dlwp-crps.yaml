extends: dlwp
description: dlwp, fine-tuned as an ensemble on the fair CRPS.
finetunes:
  - training:
      loss: {name: crps, members: 2, calls: 4, area_weighted: true}
      epochs: 10
      min_epochs: 0
      patience: 2
      learning_rate: 1e-4
