# PostgreSQL holds the only copy of the model registry.
apiVersion: batch/v1
kind: CronJob
metadata: {name: backup}
spec:
  schedule: "0 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 3600
      template:
        metadata:
          labels: {app.kubernetes.io/component: backup}
        spec:
          serviceAccountName: heatcast-backup
          restartPolicy: Never
          enableServiceLinks: false
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
          volumes: [{name: dumps, emptyDir: {}}]
          initContainers:
            - name: dump
              image: postgres:16.6-alpine
              command:
                - sh
                - -ec
                - |
                  for database in mlflow prefect; do
                    pg_dump --format=custom --file="/dumps/$database.dump" "$database"
                  done
              env:
                - {name: PGHOST, value: postgres}
                - {name: PGUSER, value: postgres}
                - name: PGPASSWORD
                  valueFrom: {secretKeyRef: {name: heatcast-secrets, key: postgres-password}}
              volumeMounts: [{name: dumps, mountPath: /dumps}]
              resources: {requests: {cpu: 250m, memory: 512Mi}, limits: {memory: 512Mi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          containers:
            - name: upload
              image: heatcast:0.1.0
              command: [python, -m, heatcast_pipelines.operations.backups, upload, /dumps]
              envFrom: [{configMapRef: {name: heatcast-environment}}]
              volumeMounts: [{name: dumps, mountPath: /dumps}]
              resources: {requests: {cpu: 250m, memory: 1Gi}, limits: {memory: 1Gi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
# This never runs by itself: kubectl create job --from=cronjob/restore restore
apiVersion: batch/v1
kind: CronJob
metadata: {name: restore}
spec:
  suspend: true
  schedule: "0 0 1 1 *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 3600
      template:
        metadata:
          labels: {app.kubernetes.io/component: backup}
        spec:
          serviceAccountName: heatcast-backup
          restartPolicy: Never
          enableServiceLinks: false
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
          volumes: [{name: dumps, emptyDir: {}}]
          initContainers:
            - name: download
              image: heatcast:0.1.0
              command: [python, -m, heatcast_pipelines.operations.backups, download, /dumps]
              envFrom: [{configMapRef: {name: heatcast-environment}}]
              volumeMounts: [{name: dumps, mountPath: /dumps}]
              resources: {requests: {cpu: 250m, memory: 1Gi}, limits: {memory: 1Gi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          containers:
            - name: restore
              image: postgres:16.6-alpine
              command:
                - sh
                - -ec
                - |
                  for database in mlflow prefect; do
                    pg_restore --clean --if-exists --single-transaction --dbname="$database" "/dumps/$database.dump"
                  done
              env:
                - {name: PGHOST, value: postgres}
                - {name: PGUSER, value: postgres}
                - name: PGPASSWORD
                  valueFrom: {secretKeyRef: {name: heatcast-secrets, key: postgres-password}}
              volumeMounts: [{name: dumps, mountPath: /dumps}]
              resources: {requests: {cpu: 250m, memory: 512Mi}, limits: {memory: 512Mi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
