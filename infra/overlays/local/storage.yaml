# A stand-in for the bucket. Its contents go with the pod.
apiVersion: v1
kind: Service
metadata: {name: storage}
spec:
  selector: {app.kubernetes.io/component: storage}
  ports: [{port: 4443}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: storage}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: storage}
  template:
    metadata:
      labels: {app.kubernetes.io/component: storage}
    spec:
      automountServiceAccountToken: false
      priorityClassName: heatcast-service
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: storage
          image: fsouza/fake-gcs-server:1.52.2
          args: [-scheme, http, -port, "4443", -backend, memory, -data, /data, -external-url, "http://storage:4443", -public-host, "storage:4443"]
          # Each folder under /data becomes a bucket.
          volumeMounts: [{name: bucket, mountPath: /data/heatcast}]
          startupProbe: {httpGet: {path: /storage/v1/b, port: 4443}, periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /storage/v1/b, port: 4443}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /storage/v1/b, port: 4443}, timeoutSeconds: 5, periodSeconds: 30}
          resources:
            requests: {cpu: 10m, memory: 512Mi}
            limits: {memory: 4Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes: [{name: bucket, emptyDir: {}}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: storage}
spec:
  podSelector:
    matchExpressions: [{key: app.kubernetes.io/component, operator: In, values: [storage]}]
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {}}]
      ports: [{port: 4443}]
