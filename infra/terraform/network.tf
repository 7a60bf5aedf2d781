resource "google_project_service" "needed" {
  for_each           = toset(["artifactregistry", "compute", "container", "iam", "storage"])
  service            = "${each.key}.googleapis.com"
  disable_on_destroy = false
}

resource "google_compute_network" "heatcast" {
  name                    = "heatcast"
  auto_create_subnetworks = false
  depends_on              = [google_project_service.needed]
}

resource "google_compute_subnetwork" "heatcast" {
  name                     = "heatcast"
  network                  = google_compute_network.heatcast.id
  ip_cidr_range            = "10.10.0.0/20"
  private_ip_google_access = true
}

resource "google_compute_router" "heatcast" {
  name    = "heatcast"
  network = google_compute_network.heatcast.id
}

# Nodes have no public address, and pull the operator's and PostgreSQL's images through this.
resource "google_compute_router_nat" "heatcast" {
  name                               = "heatcast"
  router                             = google_compute_router.heatcast.name
  nat_ip_allocate_option             = "AUTO_ONLY"
  source_subnetwork_ip_ranges_to_nat = "ALL_SUBNETWORKS_ALL_IP_RANGES"
}
