# A node that is drained waits for flows and Ray jobs: on GKE, for an hour at most.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: running-work}
spec:
  # More than there ever are. Pods of a Job or a RayCluster cannot be given maxUnavailable.
  minAvailable: 10000
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchExpressions: [{key: app.kubernetes.io/component, operator: In, values: [flow, ray]}]
