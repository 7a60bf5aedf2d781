variable "project" {
  type        = string
  description = "An existing project with billing."
}

variable "region" {
  type        = string
  default     = "us-central1"
  description = "The public ERA5 stores are in the United States."
}

variable "zone" {
  type        = string
  default     = "us-central1-a"
  description = "It must offer the pools' GPUs."
}

variable "admin_networks" {
  type        = list(string)
  description = "CIDR blocks that may reach the Kubernetes API."
}

variable "pools" {
  description = "Each scales from zero. Keep them in step with infra/overlays/gke/execution.yaml."
  type = map(object({
    machine     = string
    max_nodes   = number
    accelerator = optional(string)
    gpus        = optional(number, 1) # on each node, as its machine type has them
    local_ssds  = optional(number, 0) # that the machine type always comes with
    spot        = optional(bool, false)
  }))
  default = {
    cpu       = { machine = "n2-standard-16", max_nodes = 8 }
    training  = { machine = "a2-highgpu-1g", max_nodes = 8, accelerator = "nvidia-tesla-a100" }
    inference = { machine = "g2-standard-8", max_nodes = 16, accelerator = "nvidia-l4", spot = true }
  }
}

variable "no_upgrades" {
  type        = object({ from = string, until = string })
  default     = null
  description = "RFC 3339 times, 30 days apart at most, between which GKE upgrades nothing: for a long training."
}

variable "backup_days" {
  type        = number
  default     = 30
  description = "How long a nightly backup of PostgreSQL is kept."
}
