extends: dlwp-small
description: dlwp-small, fine-tuned as an ensemble on the fair CRPS.
finetunes:
  - training:
      loss: {name: crps, members: 2}
      epochs: 2
      budget_cells: 2e6
      learning_rate: 2e-4
