# For EKS, AKS and your own machines, with storage that speaks S3. Replace REGISTRY and BUCKET.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: heatcast
resources:
  - ../../base
# components:
#   - ../../components/ingress
#   - ../../components/prometheus-operator
images:
  - {name: heatcast, newName: REGISTRY/heatcast, newTag: 0.1.0}
configMapGenerator:
  - name: heatcast-environment
    behavior: merge
    literals:
      - HEATCAST_STORAGE=s3://BUCKET/state
      - HEATCAST_TASK_MEMORY_GB=2
      - AWS_DEFAULT_REGION=us-east-1
      # For any server but Amazon's:
      # - AWS_ENDPOINT_URL=https://s3.example.org
  - name: heatcast-files
    files: [execution.yaml, experiment.yaml]
# The bucket's keys. The flows and their jobs get them through `secret` in execution.yaml.
patches:
  - target: {kind: Deployment, name: (mlflow|metrics|prefect-worker)}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/envFrom/-, value: {secretRef: {name: heatcast-storage}}}
  - target: {kind: RayService}
    patch: |
      - op: add
        path: /spec/rayClusterConfig/headGroupSpec/template/spec/containers/0/envFrom/-
        value: {secretRef: {name: heatcast-storage}}
      - op: add
        path: /spec/rayClusterConfig/workerGroupSpecs/0/template/spec/containers/0/envFrom/-
        value: {secretRef: {name: heatcast-storage}}
  - target: {kind: CronJob, name: clean}
    patch: |
      - op: add
        path: /spec/jobTemplate/spec/template/spec/containers/0/envFrom/-
        value: {secretRef: {name: heatcast-storage}}
  # The backups have keys of their own, so that the others can be denied state/backups/.
  - target: {kind: CronJob, name: backup}
    patch: |
      - op: add
        path: /spec/jobTemplate/spec/template/spec/containers/0/envFrom/-
        value: {secretRef: {name: heatcast-backup-storage}}
  - target: {kind: CronJob, name: restore}
    patch: |
      - op: add
        path: /spec/jobTemplate/spec/template/spec/initContainers/0/envFrom/-
        value: {secretRef: {name: heatcast-backup-storage}}
