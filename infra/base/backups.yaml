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
          priorityClassName: heatcast-daily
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
              resources: {requests: {cpu: 50m, memory: 256Mi}, limits: {memory: 512Mi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          containers:
            - name: upload
              image: heatcast:0.1.0
              command: [python, -m, heatcast_pipelines.operations.backups, upload, /dumps]
              envFrom: [{configMapRef: {name: heatcast-environment}}]
              volumeMounts: [{name: dumps, mountPath: /dumps}]
              resources: {requests: {cpu: 50m, memory: 256Mi}, limits: {memory: 1Gi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
# This never runs by itself: infra/restore.sh makes a Job of it.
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
          priorityClassName: heatcast-daily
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
              resources: {requests: {cpu: 50m, memory: 256Mi}, limits: {memory: 1Gi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          containers:
            - name: restore
              image: postgres:16.6-alpine
              command:
                - sh
                - -ec
                - |
                  # Into new databases: tables of a later schema do not linger, and a bad dump destroys nothing.
                  for database in mlflow prefect; do
                    dropdb --if-exists "${database}_restored"
                    createdb --owner="$database" "${database}_restored"
                    pg_restore --single-transaction --dbname="${database}_restored" "/dumps/$database.dump"
                  done
                  for database in mlflow prefect; do
                    dropdb --if-exists --force "$database"
                    psql --command="ALTER DATABASE ${database}_restored RENAME TO $database"
                  done
              env:
                - {name: PGHOST, value: postgres}
                - {name: PGUSER, value: postgres}
                - name: PGPASSWORD
                  valueFrom: {secretKeyRef: {name: heatcast-secrets, key: postgres-password}}
              volumeMounts: [{name: dumps, mountPath: /dumps}]
              resources: {requests: {cpu: 50m, memory: 256Mi}, limits: {memory: 512Mi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
