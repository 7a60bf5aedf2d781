apiVersion: v1
kind: ServiceAccount
metadata: {name: heatcast-flow}
---
# The KubeRay operator gives these two what the autoscaler needs.
apiVersion: v1
kind: ServiceAccount
metadata: {name: heatcast-ray}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: heatcast-api}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: prefect-worker}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: mlflow}
automountServiceAccountToken: false
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: heatcast-backup}
automountServiceAccountToken: false
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: heatcast-clean}
automountServiceAccountToken: false
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: heatcast-metrics}
automountServiceAccountToken: false
---
# A flow runs RayJobs and reads their logs, and nothing else.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: heatcast-flow}
rules:
  - {apiGroups: [ray.io], resources: [rayjobs], verbs: [create, get, watch, delete]}
  - {apiGroups: [""], resources: [pods], verbs: [list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: heatcast-flow}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: heatcast-flow}
subjects: [{kind: ServiceAccount, name: heatcast-flow}]
---
# The worker starts a Job for each flow run, and follows it.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: prefect-worker}
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [create, get, list, watch, patch, delete]}
  - {apiGroups: [""], resources: [pods, events], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: prefect-worker}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: prefect-worker}
subjects: [{kind: ServiceAccount, name: prefect-worker}]
