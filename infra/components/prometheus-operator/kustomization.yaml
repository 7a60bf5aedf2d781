# The alerts, the scraping and the dashboard, for a cluster that has the Prometheus operator.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - ../../monitoring
  - scraping.yaml
patches:
  - target: {kind: Rules}
    patch: |
      - {op: replace, path: /apiVersion, value: monitoring.coreos.com/v1}
      - {op: replace, path: /kind, value: PrometheusRule}
