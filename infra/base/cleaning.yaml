# It does nothing while a run is at work, so it tries every night.
apiVersion: batch/v1
kind: CronJob
metadata: {name: clean}
spec:
  schedule: "0 1 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 14400
      template:
        metadata:
          labels: {app.kubernetes.io/component: clean}
        spec:
          serviceAccountName: heatcast-clean
          restartPolicy: Never
          enableServiceLinks: false
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: clean
              image: heatcast:0.1.0
              command: [heatcast, clean, --older-than, 90d, "--yes"]
              envFrom: [{configMapRef: {name: heatcast-environment}}]
              resources: {requests: {cpu: 50m, memory: 1Gi}, limits: {memory: 4Gi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
