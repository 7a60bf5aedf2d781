apiVersion: v1
kind: Service
metadata: {name: mlflow}
spec:
  selector: {app.kubernetes.io/component: mlflow}
  ports: [{port: 5000}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: mlflow}
spec:
  # The old server must be gone before the new one changes the schema.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/component: mlflow}
  template:
    metadata:
      labels: {app.kubernetes.io/component: mlflow}
      annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict: "false"}
    spec:
      serviceAccountName: mlflow
      priorityClassName: heatcast-service
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      initContainers:
        - name: set-up
          image: heatcast:0.1.0
          command: [python, -m, heatcast.runtime.mlflow_setup, "postgresql://mlflow@postgres:5432/mlflow"]
          env:
            - name: PGPASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-password}}
            - name: MLFLOW_AUTH_ADMIN_PASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-login}}
            - name: MLFLOW_READER_PASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-reader-login, optional: true}}
          resources: {requests: {cpu: 50m, memory: 1Gi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      containers:
        - name: mlflow
          image: heatcast:0.1.0
          command:
            - mlflow
            - server
            - --host=0.0.0.0
            - --port=5000
            - --workers=2
            - --app-name=basic-auth
            - --backend-store-uri=postgresql://mlflow@postgres:5432/mlflow
            - --artifacts-destination=$(HEATCAST_STORAGE)/mlflow
            - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
          envFrom: [{configMapRef: {name: heatcast-environment}}]
          env:
            - name: PGPASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-password}}
            - name: MLFLOW_AUTH_ADMIN_PASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-login}}
            - name: MLFLOW_FLASK_SERVER_SECRET_KEY
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-session-key}}
            - {name: MLFLOW_AUTH_CONFIG_PATH, value: /etc/mlflow/mlflow-auth.ini}
            # Its background jobs serve features that heatcast does not use, and take gigabytes.
            - {name: MLFLOW_SERVER_ENABLE_JOB_EXECUTION, value: "false"}
          volumeMounts: [{name: auth, mountPath: /etc/mlflow, readOnly: true}]
          startupProbe: {httpGet: {path: /health, port: 5000}, periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /health, port: 5000}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /health, port: 5000}, timeoutSeconds: 5, periodSeconds: 30}
          resources:
            requests: {cpu: 250m, memory: 1536Mi}
            limits: {memory: 3Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes: [{name: auth, configMap: {name: mlflow-auth}}]
