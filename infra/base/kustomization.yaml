apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: heatcast
labels:
  - pairs: {app.kubernetes.io/part-of: heatcast}
    includeTemplates: true
resources:
  - namespace.yaml
  - access.yaml
  - postgres.yaml
  - prefect.yaml
  - mlflow.yaml
  - api.yaml
  - network-policies.yaml
generatorOptions:
  # The work pool's job template names these.
  disableNameSuffixHash: true
configMapGenerator:
  - name: heatcast-environment
    literals:
      - PREFECT_API_URL=http://prefect:4200/api
      - MLFLOW_TRACKING_URI=http://mlflow:5000
      - HEATCAST_EXECUTION=/etc/heatcast/execution.yaml
  - name: postgres-init
    files: [databases.sh]
