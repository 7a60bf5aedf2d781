extends: gennet
description: "ExtNet: GenNet, fine-tuned on the symmetric exponential loss."
finetunes:
  - training:
      loss: {name: exponential, a: 0.5, b: 0.5}
      epochs: 3
      patience: 1
      learning_rate: 1e-4
      max_gradient_norm: 1
calibration:
  # A least-squares slope would undo what the loss is for.
  corrects: [bias, spread]
