apiVersion: v1
kind: Service
metadata: {name: prefect}
spec:
  selector: {app.kubernetes.io/component: prefect}
  ports: [{port: 4200}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: prefect}
spec:
  # Its scheduler and automations keep state in memory, so two must not overlap.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/component: prefect}
  template:
    metadata:
      labels: {app.kubernetes.io/component: prefect}
      annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict: "false"}
    spec:
      automountServiceAccountToken: false
      priorityClassName: heatcast-service
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: prefect
          image: heatcast:0.1.0
          command: [prefect, server, start, --host, 0.0.0.0, --port, "4200"]
          env:
            - name: PASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: prefect-password}}
            - name: PREFECT_API_DATABASE_CONNECTION_URL
              value: postgresql+asyncpg://prefect:$(PASSWORD)@postgres:5432/prefect
            - name: PREFECT_SERVER_API_AUTH_STRING
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: prefect-login}}
            - {name: PREFECT_UI_API_URL, value: /api}
          startupProbe: {httpGet: {path: /api/health, port: 4200}, periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /api/health, port: 4200}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /api/health, port: 4200}, timeoutSeconds: 5, periodSeconds: 30}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: prefect-worker}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: prefect-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/component: prefect-worker}
      annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict: "false"}
    spec:
      serviceAccountName: prefect-worker
      priorityClassName: heatcast-service
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: prefect-worker
          image: heatcast:0.1.0
          # It first brings the pool and the deployments up to date.
          command:
            - sh
            - -c
            - >-
              heatcast deploy /etc/heatcast/experiment.yaml --type kubernetes
              && exec prefect worker start --pool heatcast --type kubernetes --with-healthcheck --install-policy never
          envFrom: [{configMapRef: {name: heatcast-environment}}]
          env:
            - {name: PREFECT_INTEGRATIONS_KUBERNETES_OBSERVER_NAMESPACES, value: heatcast}
            - {name: PREFECT_INTEGRATIONS_KUBERNETES_CLUSTER_UID, value: heatcast}
            - name: PREFECT_API_AUTH_STRING
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: prefect-login}}
            # With these, a flow's Job names the Secret and does not show the password.
            - {name: PREFECT_INTEGRATIONS_KUBERNETES_WORKER_API_AUTH_STRING_SECRET_NAME, value: heatcast-secrets}
            - {name: PREFECT_INTEGRATIONS_KUBERNETES_WORKER_API_AUTH_STRING_SECRET_KEY, value: prefect-login}
            # For the flows' pods. Kustomize adds each ConfigMap's hash.
            - {name: HEATCAST_ENVIRONMENT_CONFIG_MAP, value: heatcast-environment}
            - {name: HEATCAST_FILES_CONFIG_MAP, value: heatcast-files}
          volumeMounts: [{name: settings, mountPath: /etc/heatcast, readOnly: true}]
          startupProbe: {httpGet: {path: /health, port: 8080}, periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /health, port: 8080}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /health, port: 8080}, timeoutSeconds: 5, periodSeconds: 30}
          resources:
            requests: {cpu: 100m, memory: 768Mi}
            limits: {memory: 2Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
        # It ends a run whose pod has not started after so many minutes.
        - name: stalled-runs
          image: heatcast:0.1.0
          command: [python, -m, heatcast_pipelines.operations.stalled_runs, heatcast, "30"]
          envFrom: [{configMapRef: {name: heatcast-environment}}]
          env:
            - name: PREFECT_API_AUTH_STRING
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: prefect-login}}
          resources:
            requests: {cpu: 10m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes: [{name: settings, configMap: {name: heatcast-files}}]
