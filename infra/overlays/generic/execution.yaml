# Give each pool the size of your nodes, less what their own system pods take, and their selectors and taints.
backend: kuberay
image: ${HEATCAST_IMAGE}
gpu_image: ${HEATCAST_IMAGE}-cuda
secret: heatcast-storage
daily_priority_class: heatcast-daily
cpu_fallback_minutes: 15
pools:
  cpu: {cpus: 14, memory_gib: 52, max_workers: 4}
  training: {gpus: 1, cpus: 6, memory_gib: 52, max_workers: 4, tolerations: [{key: nvidia.com/gpu}]}
  inference: {gpus: 1, cpus: 6, memory_gib: 24, max_workers: 2, tolerations: [{key: nvidia.com/gpu}]}
