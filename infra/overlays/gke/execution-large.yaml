# For `hens`. One worker fills a node of the matching pool in infra/terraform/large.tfvars.
backend: kuberay
image: ${HEATCAST_IMAGE}
gpu_image: ${HEATCAST_IMAGE}-cuda
daily_priority_class: heatcast-daily
deadline_hours: 120
wait_for_nodes_minutes: 60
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
    gpus: 8
    cpus: 90
    memory_gib: 1200
    max_workers: 32
  inference:
    node_selector: {heatcast/pool: inference, cloud.google.com/gke-spot: "true"}
    tolerations: [{key: heatcast/pool, operator: Equal, value: inference}, {key: nvidia.com/gpu}]
    accelerator: nvidia-l4
    gpus: 1
    cpus: 6
    memory_gib: 24
    max_workers: 32
