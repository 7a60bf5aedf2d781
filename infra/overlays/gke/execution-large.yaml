# For `hens`. One worker fills a node of the matching pool in infra/terraform/large.tfvars.
backend: kuberay
image: REGISTRY/heatcast:0.1.0
gpu_image: REGISTRY/heatcast:0.1.0-cuda
deadline_hours: 120
pools:
  cpu:
    node_selector: {heatcast/pool: cpu}
    tolerations: [{key: heatcast/pool, operator: Equal, value: cpu}]
    cpus: 14
    memory_gib: 52
    max_workers: 16
  training:
    node_selector: {heatcast/pool: training}
    tolerations: [{key: heatcast/pool, operator: Equal, value: training}, {key: nvidia.com/gpu}]
    accelerator: nvidia-a100-80gb
    gpus: 1
    cpus: 10
    memory_gib: 150
    max_workers: 256
  inference:
    node_selector: {heatcast/pool: inference, cloud.google.com/gke-spot: "true"}
    tolerations: [{key: heatcast/pool, operator: Equal, value: inference}, {key: nvidia.com/gpu}]
    accelerator: nvidia-l4
    gpus: 1
    cpus: 6
    memory_gib: 24
    max_workers: 32
