apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {name: heatcast}
spec:
  selector:
    matchExpressions: [{key: app.kubernetes.io/component, operator: In, values: [metrics, ray, api]}]
  podMetricsEndpoints: [{port: metrics, interval: 60s}]
