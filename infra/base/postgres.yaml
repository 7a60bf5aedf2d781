apiVersion: v1
kind: Service
metadata: {name: postgres}
spec:
  selector: {app.kubernetes.io/component: postgres}
  ports: [{port: 5432}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: postgres}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: postgres}
  template:
    metadata:
      labels: {app.kubernetes.io/component: postgres}
      annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict: "false"}
    spec:
      automountServiceAccountToken: false
      priorityClassName: heatcast-service
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 70, fsGroup: 70, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: postgres
          image: postgres:16.6-alpine
          env:
            - name: POSTGRES_PASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: postgres-password}}
            - name: PREFECT_PASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: prefect-password}}
            - name: MLFLOW_PASSWORD
              valueFrom: {secretKeyRef: {name: heatcast-secrets, key: mlflow-password}}
            - {name: PGDATA, value: /var/lib/postgresql/data/main}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
            - {name: init, mountPath: /docker-entrypoint-initdb.d}
          startupProbe:
            exec: {command: [sh, -ec, "pg_isready --host 127.0.0.1; . /docker-entrypoint-initdb.d/passwords.sh"]}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          readinessProbe: {exec: {command: [pg_isready, --host, 127.0.0.1]}, timeoutSeconds: 5}
          livenessProbe: {exec: {command: [pg_isready, --host, 127.0.0.1]}, timeoutSeconds: 5, periodSeconds: 30}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes:
        - {name: init, configMap: {name: postgres-init}}
  serviceName: postgres
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}}
