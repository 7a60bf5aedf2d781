extends: gennet-regional
description: "ExtNet on any regional record: gennet-regional, fine-tuned on the symmetric exponential loss."
finetunes:
  - training:
      loss: {name: exponential, a: 0.5, b: 0.5}
      epochs: 3
      patience: 1
      max_passes: 0.5
      learning_rate: 2e-4
calibration:
  # A least-squares slope would undo what the loss is for.
  corrects: [bias, spread]
