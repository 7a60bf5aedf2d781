# For Google's managed Prometheus.
apiVersion: monitoring.googleapis.com/v1
kind: PodMonitoring
metadata: {name: heatcast}
spec:
  selector:
    matchExpressions: [{key: app.kubernetes.io/component, operator: In, values: [metrics, ray, api]}]
  endpoints: [{port: metrics, interval: 60s}]
