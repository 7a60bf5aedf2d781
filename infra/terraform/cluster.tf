resource "google_service_account" "nodes" {
  account_id = "heatcast-nodes"
  depends_on = [google_project_service.needed]
}

resource "google_project_iam_member" "nodes" {
  project = var.project
  role    = "roles/container.defaultNodeServiceAccount"
  member  = google_service_account.nodes.member
}

resource "google_container_cluster" "heatcast" {
  name                     = "heatcast"
  location                 = var.zone
  network                  = google_compute_network.heatcast.id
  subnetwork               = google_compute_subnetwork.heatcast.id
  datapath_provider        = "ADVANCED_DATAPATH" # enforces the NetworkPolicies
  remove_default_node_pool = true
  initial_node_count       = 1

  # For the first pool, which is removed at once. It would otherwise run as the project's default account.
  node_config {
    service_account = google_service_account.nodes.email
    oauth_scopes    = ["cloud-platform"]
  }

  lifecycle {
    ignore_changes = [node_config]
  }

  depends_on = [google_project_iam_member.nodes]

  ip_allocation_policy {}

  release_channel {
    channel = "REGULAR"
  }

  # Upgrades keep clear of the backup at 03:00 and the hindcast at 06:00 UTC.
  maintenance_policy {
    recurring_window {
      start_time = "2026-01-03T12:00:00Z"
      end_time   = "2026-01-03T23:00:00Z"
      recurrence = "FREQ=WEEKLY;BYDAY=SA,SU"
    }

    dynamic "maintenance_exclusion" {
      for_each = var.no_upgrades == null ? [] : [var.no_upgrades]
      content {
        exclusion_name = "long-training"
        start_time     = maintenance_exclusion.value.from
        end_time       = maintenance_exclusion.value.until
      }
    }
  }

  monitoring_config {
    enable_components = ["SYSTEM_COMPONENTS"]
    managed_prometheus {
      enabled = true
    }
  }

  workload_identity_config {
    workload_pool = "${var.project}.svc.id.goog"
  }

  private_cluster_config {
    enable_private_nodes = true
  }

  master_authorized_networks_config {
    dynamic "cidr_blocks" {
      for_each = var.admin_networks
      content {
        cidr_block = cidr_blocks.value
      }
    }
  }
}

# The services, the flows and the Ray heads.
resource "google_container_node_pool" "system" {
  name               = "system"
  cluster            = google_container_cluster.heatcast.id
  initial_node_count = 1

  autoscaling {
    min_node_count = 1
    max_node_count = 6
  }

  node_config {
    machine_type    = "e2-standard-8"
    service_account = google_service_account.nodes.email
    oauth_scopes    = ["cloud-platform"]

    workload_metadata_config {
      mode = "GKE_METADATA"
    }
  }
}

resource "google_container_node_pool" "workers" {
  for_each           = var.pools
  name               = each.key
  cluster            = google_container_cluster.heatcast.id
  initial_node_count = 0

  autoscaling {
    min_node_count = 0
    max_node_count = each.value.max_nodes
  }

  node_config {
    machine_type    = each.value.machine
    spot            = each.value.spot
    disk_size_gb    = 200
    labels          = { "heatcast/pool" = each.key }
    service_account = google_service_account.nodes.email
    oauth_scopes    = ["cloud-platform"]

    # Keeps other pods off, so that the pool can return to zero.
    taint {
      key    = "heatcast/pool"
      value  = each.key
      effect = "NO_SCHEDULE"
    }

    # GKE adds these by itself. If they were not named, each apply would see a change and replace the pool.
    dynamic "ephemeral_storage_local_ssd_config" {
      for_each = each.value.local_ssds == 0 ? [] : [each.value.local_ssds]
      content {
        local_ssd_count = ephemeral_storage_local_ssd_config.value
      }
    }

    dynamic "guest_accelerator" {
      for_each = each.value.accelerator == null ? [] : [each.value.accelerator]
      content {
        type  = guest_accelerator.value
        count = each.value.gpus
        gpu_driver_installation_config {
          gpu_driver_version = "LATEST"
        }
      }
    }

    workload_metadata_config {
      mode = "GKE_METADATA"
    }
  }
}
