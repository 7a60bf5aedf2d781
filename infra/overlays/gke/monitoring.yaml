# For Google's managed Prometheus. The `spec` of Rules is a plain Prometheus rule file.
apiVersion: monitoring.googleapis.com/v1
kind: PodMonitoring
metadata: {name: heatcast}
spec:
  selector:
    matchExpressions: [{key: app.kubernetes.io/component, operator: In, values: [metrics, ray, api]}]
  endpoints: [{port: metrics, interval: 60s}]
---
apiVersion: monitoring.googleapis.com/v1
kind: Rules
metadata: {name: heatcast}
spec:
  groups:
    - name: heatcast
      interval: 60s
      rules:
        - alert: HindcastLate
          expr: time() - heatcast_last_success_timestamp_seconds{deployment="daily-hindcast"} > 30 * 3600
          for: 10m
          annotations: {summary: No hindcast has finished for 30 hours.}
        - alert: RunFailed
          expr: heatcast_failed_runs > 0
          for: 10m
          annotations: {summary: A run failed or crashed in the last day.}
        - alert: SkillDropped
          expr: heatcast_skill_drops > 0
          annotations: {summary: The hindcast's rolling skill has dropped beyond its interval.}
        - alert: BackupLate
          expr: time() - heatcast_last_backup_timestamp_seconds > 30 * 3600
          for: 10m
          annotations: {summary: PostgreSQL has not been backed up for 30 hours.}
        - alert: MetricsMissing
          expr: absent(heatcast_skill_drops)
          for: 15m
          annotations: {summary: "Prefect, the bucket or the metrics pod does not answer."}
