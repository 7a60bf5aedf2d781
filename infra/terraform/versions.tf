terraform {
  required_version = ">= 1.5"

  # The bucket is named at `terraform init`, since it must exist before anything here does.
  backend "gcs" {
    prefix = "heatcast"
  }

  required_providers {
    google = {
      source  = "hashicorp/google"
      version = "~> 7.0"
    }
  }
}

provider "google" {
  project = var.project
  region  = var.region
}
