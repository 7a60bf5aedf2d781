# The API runs on the head. On-demand forecasts bring up workers, which go again when idle.
# The operator adds the probes.
apiVersion: ray.io/v1
kind: RayService
metadata: {name: heatcast-api}
spec:
  serveConfigV2: |
    applications:
      - name: heatcast
        route_prefix: /
        import_path: heatcast_pipelines.serve_app:build
        args: {experiment: /etc/heatcast/experiment.yaml, max_replicas: 4}
  rayClusterConfig:
    rayVersion: 2.61.0
    enableInTreeAutoscaling: true
    autoscalerOptions:
      resources: {requests: {cpu: 50m, memory: 256Mi}, limits: {cpu: "1", memory: 1Gi}}
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        metadata:
          labels: {app.kubernetes.io/part-of: heatcast, app.kubernetes.io/component: api}
          annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict: "false"}
        spec:
          serviceAccountName: heatcast-api
          priorityClassName: heatcast-service
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: ray-head
              image: heatcast:0.1.0
              envFrom: [{configMapRef: {name: heatcast-environment}}]
              env:
                - name: HEATCAST_API_TOKEN
                  valueFrom: {secretKeyRef: {name: heatcast-secrets, key: api-token}}
                - {name: MLFLOW_TRACKING_USERNAME, value: reader}
                - name: MLFLOW_TRACKING_PASSWORD
                  valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-reader-login}}
                - {name: RAY_AUTH_SKIP_METRICS, value: "1"}
              volumeMounts: [{name: settings, mountPath: /etc/heatcast, readOnly: true}]
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
                - {name: serve, containerPort: 8000}
                - {name: metrics, containerPort: 8080}
              resources:
                requests: {cpu: 500m, memory: 3Gi}
                limits: {cpu: "2", memory: 6Gi}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumes: [{name: settings, configMap: {name: heatcast-files}}]
    workerGroupSpecs:
      - groupName: forecasters
        replicas: 0
        minReplicas: 0
        maxReplicas: 2
        rayStartParams: {}
        template:
          metadata:
            labels: {app.kubernetes.io/part-of: heatcast, app.kubernetes.io/component: api}
          spec:
            serviceAccountName: heatcast-api
            securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
            containers:
              - name: ray-worker
                image: heatcast:0.1.0
                envFrom: [{configMapRef: {name: heatcast-environment}}]
                env:
                  - name: HEATCAST_API_TOKEN
                    valueFrom: {secretKeyRef: {name: heatcast-secrets, key: api-token}}
                  - {name: MLFLOW_TRACKING_USERNAME, value: reader}
                  - name: MLFLOW_TRACKING_PASSWORD
                    valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-reader-login}}
                  - {name: RAY_AUTH_SKIP_METRICS, value: "1"}
                volumeMounts: [{name: settings, mountPath: /etc/heatcast, readOnly: true}]
                resources:
                  requests: {cpu: "2", memory: 8Gi}
                  limits: {cpu: "2", memory: 8Gi}
                securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
            volumes: [{name: settings, configMap: {name: heatcast-files}}]
