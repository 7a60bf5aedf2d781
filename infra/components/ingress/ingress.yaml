# Opens the API alone, with TLS. Set the host, and put its certificate in the Secret heatcast-tls.
# The controller's namespace needs the label heatcast-api-client=true.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: heatcast-api}
spec:
  tls: [{hosts: [heatcast.example.org], secretName: heatcast-tls}]
  rules:
    - host: heatcast.example.org
      http:
        paths:
          - path: /
            pathType: Prefix
            backend: {service: {name: heatcast-api-serve-svc, port: {number: 8000}}}
