# For `hens`. Keep them in step with infra/overlays/gke/execution-large.yaml.
pools = {
  cpu       = { machine = "n2-standard-16", max_nodes = 16 }
  training  = { machine = "a2-ultragpu-8g", max_nodes = 32, accelerator = "nvidia-a100-80gb", gpus = 8, local_ssds = 8 }
  inference = { machine = "g2-standard-8", max_nodes = 32, accelerator = "nvidia-l4", spot = true }
}
