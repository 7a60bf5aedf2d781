# Replace REGISTRY and BUCKET with Terraform's outputs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: heatcast
resources:
  - ../../base
  - ../../monitoring
  - scraping.yaml
images:
  - {name: heatcast, newName: REGISTRY/heatcast, newTag: 0.1.0}
configMapGenerator:
  - name: heatcast-environment
    behavior: merge
    literals:
      - HEATCAST_STORAGE=gs://BUCKET/state
      - HEATCAST_TASK_MEMORY_GB=2
  - name: heatcast-files
    files: [execution.yaml, experiment.yaml]
patches:
  # Here a pod that lacks room gets a new node, so it need not evict a training's head.
  - target: {kind: PriorityClass}
    patch: |
      - {op: add, path: /preemptionPolicy, value: Never}
  - target: {kind: RayService}
    patch: |
      - op: add
        path: /spec/rayClusterConfig/workerGroupSpecs/0/template/spec/nodeSelector
        value: {heatcast/pool: cpu}
      - op: add
        path: /spec/rayClusterConfig/workerGroupSpecs/0/template/spec/tolerations
        value: [{key: heatcast/pool, operator: Equal, value: cpu, effect: NoSchedule}]
