extends: hens-pretrained
description: The published huge ensemble, fine-tuned on the exponential loss of Lopez-Gomez et al. (2022).
parent: hens-published
training:
  loss: {name: exponential, a: 1, b: 0}  # as HeatNet: errors in heat count most
  workers: 8
  spatial_ranks: 4
  accumulation_steps: 4
  batch_size: 8
  max_parallel: 1
  epochs: 2
  samples_per_epoch: 2048
  learning_rate: 1e-5
  warmup_steps: 8
  max_gradient_norm: 1
