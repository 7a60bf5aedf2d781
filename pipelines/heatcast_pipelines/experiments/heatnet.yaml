extends: gennet
description: "HeatNet: GenNet, fine-tuned on the one-sided exponential loss."
finetunes:
  - training:
      loss: {name: exponential, a: 1, b: 0}
      epochs: 3
      patience: 1
      learning_rate: 1e-4
      max_gradient_norm: 1
calibration:
  # It leans warm on purpose.
  corrects: [spread]
