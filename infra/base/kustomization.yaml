apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: heatcast
labels:
  - pairs: {app.kubernetes.io/part-of: heatcast}
    includeTemplates: true
resources:
  - namespace.yaml
  - access.yaml
  - priorities.yaml
  - postgres.yaml
  - prefect.yaml
  - mlflow.yaml
  - api.yaml
  - backups.yaml
  - cleaning.yaml
  - metrics.yaml
  - disruptions.yaml
  - network-policies.yaml
configurations:
  - references.yaml
# Each name gets a hash of its content, so a changed ConfigMap restarts the pods that use it.
configMapGenerator:
  - name: heatcast-environment
    literals:
      # For the flows and their jobs. An overlay's `images` changes it with all the others.
      - HEATCAST_IMAGE=heatcast:0.1.0
      - PREFECT_API_URL=http://prefect:4200/api
      - MLFLOW_TRACKING_URI=http://mlflow:5000
      - MLFLOW_TRACKING_USERNAME=admin
      - HEATCAST_EXECUTION=/etc/heatcast/execution.yaml
  - name: postgres-init
    files: [databases.sh, passwords.sh]
  - name: mlflow-auth
    files: [mlflow-auth.ini]
