extends: gennet-small
description: "HeatNet for a laptop: gennet-small, fine-tuned on the one-sided exponential loss."
finetunes:
  - training:
      loss: {name: exponential, a: 1, b: 0}
      epochs: 3
      patience: 1
      max_passes: 0.5
      learning_rate: 2e-4
calibration:
  # It leans warm on purpose.
  corrects: [spread]
