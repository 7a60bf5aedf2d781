apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - rules.yaml
configMapGenerator:
  # Grafana's Helm chart loads the ConfigMaps that have this label.
  - name: heatcast-dashboard
    files: [dashboard.json]
    options: {disableNameSuffixHash: true, labels: {grafana_dashboard: "1"}}
