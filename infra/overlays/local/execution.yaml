backend: kuberay
image: ${HEATCAST_IMAGE}
daily_priority_class: heatcast-daily
head: {cpus: 1, memory_gib: 4}
pools:
  cpu: {cpus: 2, memory_gib: 4, max_workers: 1}
  training: {cpus: 2, memory_gib: 4, max_workers: 1}
  inference: {cpus: 2, memory_gib: 4, max_workers: 1}
