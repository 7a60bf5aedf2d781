apiVersion: v1
kind: Namespace
metadata:
  name: heatcast
  labels:
    pod-security.kubernetes.io/enforce: baseline
    pod-security.kubernetes.io/warn: restricted
