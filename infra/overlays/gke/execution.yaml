# One worker fills a node of the matching pool in infra/terraform.
backend: kuberay
image: ${HEATCAST_IMAGE}
gpu_image: ${HEATCAST_IMAGE}-cuda
daily_priority_class: heatcast-daily
cpu_fallback_minutes: 15
pools:
  cpu:
    node_selector: {heatcast/pool: cpu}
    tolerations: [{key: heatcast/pool, operator: Equal, value: cpu}]
    cpus: 14
    memory_gib: 52
    max_workers: 8
  training:
    node_selector: {heatcast/pool: training}
    tolerations: [{key: heatcast/pool, operator: Equal, value: training}, {key: nvidia.com/gpu}]
    accelerator: nvidia-tesla-a100
    gpus: 1
    cpus: 10
    memory_gib: 70
    max_workers: 8
  inference:
    node_selector: {heatcast/pool: inference, cloud.google.com/gke-spot: "true"}
    tolerations: [{key: heatcast/pool, operator: Equal, value: inference}, {key: nvidia.com/gpu}]
    accelerator: nvidia-l4
    gpus: 1
    cpus: 6
    memory_gib: 24
    max_workers: 16
