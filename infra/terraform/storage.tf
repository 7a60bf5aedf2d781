data "google_project" "this" {}

resource "google_storage_bucket" "heatcast" {
  name                        = "${var.project}-heatcast"
  location                    = var.region
  uniform_bucket_level_access = true
  public_access_prevention    = "enforced"
  depends_on                  = [google_project_service.needed]

  # Scratch is in use for a day, so anything older was left by a run that died.
  dynamic "lifecycle_rule" {
    for_each = { "state/scratch/" = 3, "state/backups/" = var.backup_days }
    content {
      condition {
        matches_prefix = [lifecycle_rule.key]
        age            = lifecycle_rule.value
      }
      action {
        type = "Delete"
      }
    }
  }
}

locals {
  writers       = ["heatcast-flow", "heatcast-ray", "heatcast-api", "heatcast-clean", "mlflow"]
  identity_pool = "projects/${data.google_project.this.number}/locations/global/workloadIdentityPools/${google_container_cluster.heatcast.workload_identity_config[0].workload_pool}"
}

# Workload identity: these Kubernetes service accounts use the bucket with no key.
resource "google_storage_bucket_iam_member" "writers" {
  for_each = toset(local.writers)
  bucket   = google_storage_bucket.heatcast.name
  role     = "roles/storage.objectUser"
  member   = "principal://iam.googleapis.com/${local.identity_pool}/subject/ns/heatcast/sa/${each.key}"

  condition {
    title      = "all-but-the-backups"
    expression = "!resource.name.startsWith('projects/_/buckets/${google_storage_bucket.heatcast.name}/objects/state/backups/')"
  }
}

# The backup's account adds objects and reads them. Only the bucket's own rule deletes a backup.
resource "google_storage_bucket_iam_member" "users" {
  for_each = {
    for pair in concat(
      setproduct(local.writers, ["legacyBucketReader"]),
      setproduct(["heatcast-backup"], ["legacyBucketReader", "objectCreator", "objectViewer"]),
    ) : join("-", pair) => pair
  }
  bucket = google_storage_bucket.heatcast.name
  role   = "roles/storage.${each.value[1]}"
  member = "principal://iam.googleapis.com/${local.identity_pool}/subject/ns/heatcast/sa/${each.value[0]}"
}

resource "google_storage_bucket_iam_member" "metrics" {
  bucket = google_storage_bucket.heatcast.name
  role   = "roles/storage.objectViewer"
  member = "principal://iam.googleapis.com/${local.identity_pool}/subject/ns/heatcast/sa/heatcast-metrics"
}

resource "google_artifact_registry_repository" "images" {
  repository_id = "heatcast"
  format        = "DOCKER"
  depends_on    = [google_project_service.needed]
}

resource "google_artifact_registry_repository_iam_member" "nodes" {
  repository = google_artifact_registry_repository.images.name
  role       = "roles/artifactregistry.reader"
  member     = google_service_account.nodes.member
}

output "bucket" {
  value = google_storage_bucket.heatcast.name
}

output "registry" {
  value = google_artifact_registry_repository.images.registry_uri
}
