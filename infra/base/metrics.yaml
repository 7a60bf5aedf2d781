# Tells Prometheus how the runs went, and how the API is.
apiVersion: apps/v1
kind: Deployment
metadata: {name: metrics}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: metrics}
  template:
    metadata:
      labels: {app.kubernetes.io/component: metrics}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      serviceAccountName: heatcast-metrics
      priorityClassName: heatcast-service
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: metrics
          image: heatcast:0.1.0
          command: [python, -m, heatcast_pipelines.operations.metrics, 0.0.0.0, "9090", "http://heatcast-api-serve-svc:8000"]
          envFrom: [{configMapRef: {name: heatcast-environment}}]
          env:
            - name: PREFECT_API_AUTH_STRING
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: prefect-login}}
            - name: HEATCAST_API_TOKEN
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: api-token}}
          ports: [{name: metrics, containerPort: 9090}]
          readinessProbe: {tcpSocket: {port: 9090}}
          livenessProbe: {tcpSocket: {port: 9090}, initialDelaySeconds: 60, periodSeconds: 30}
          resources:
            requests: {cpu: 50m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
