# For a cluster on one machine, such as kind: no GPU and no cloud.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: heatcast
resources:
  - ../../base
  - storage.yaml
configMapGenerator:
  - name: heatcast-environment
    behavior: merge
    literals:
      - HEATCAST_STORAGE=gs://heatcast/state
      - STORAGE_EMULATOR_HOST=http://storage:4443
      - NO_GCE_CHECK=true
  - name: heatcast-files
    files: [execution.yaml, experiment.yaml]
