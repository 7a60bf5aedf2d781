# For a cluster on one machine, such as kind: no GPU and no cloud. It needs 4 CPUs and 16 GiB.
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
patches:
  # The services are mostly idle, so they leave the cores to a job's worker.
  - target: {kind: (Deployment|StatefulSet)}
    patch: |
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests/cpu, value: 50m}
  - target: {kind: RayService}
    patch: |
      - op: replace
        path: /spec/rayClusterConfig/headGroupSpec/template/spec/containers/0/resources/requests
        value: {cpu: 100m, memory: 1536Mi}
      - op: replace
        path: /spec/rayClusterConfig/workerGroupSpecs/0/template/spec/containers/0/resources
        value: {requests: {cpu: "1", memory: 4Gi}, limits: {cpu: "1", memory: 4Gi}}
