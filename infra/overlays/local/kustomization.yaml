# For a cluster on one machine, such as kind: no GPU and no cloud.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: heatcast
resources:
  - ../../base
  - storage.yaml
generatorOptions:
  disableNameSuffixHash: true
configMapGenerator:
  - name: heatcast-environment
    behavior: merge
    literals:
      - HEATCAST_STORAGE=gs://heatcast/state
      - STORAGE_EMULATOR_HOST=http://storage:4443
      - GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT=false
  - name: heatcast-files
    files: [execution.yaml, experiment.yaml]
