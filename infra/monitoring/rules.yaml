# For Google's managed Prometheus. The `spec` is a plain Prometheus rule file.
apiVersion: monitoring.googleapis.com/v1
kind: Rules
metadata: {name: heatcast}
spec:
  groups:
    - name: heatcast
      interval: 60s
      rules:
        - alert: HindcastLate
          expr: >-
            time() - heatcast_last_success_timestamp_seconds{deployment="daily-hindcast"} > 30 * 3600
            and on (deployment) heatcast_is_scheduled == 1
          for: 10m
          annotations: {summary: No hindcast has finished for 30 hours.}
        - alert: ForecastLate
          expr: >-
            time() - heatcast_last_success_timestamp_seconds{deployment=~"daily-(forecast|outlook)"} > 27 * 3600
            and on (deployment) heatcast_is_scheduled == 1
          for: 10m
          annotations: {summary: "Today's forecast is three hours late, so the warnings are those of yesterday."}
        - alert: JobLacksWorkers
          expr: ray_heatcast_waiting_for_workers_seconds > 15 * 60
          annotations: {summary: "A job has lacked workers for 15 minutes. Those that it has are idle."}
        - alert: ApiDown
          expr: heatcast_api_up == 0
          for: 10m
          annotations: {summary: The API does not answer.}
        - alert: ApiFailing
          expr: sum(increase(heatcast_requests_total{status=~"5.."}[15m])) > 5
          annotations: {summary: The API has failed more than five requests in 15 minutes.}
        - alert: DatabaseDiskFull
          expr: >-
            kubelet_volume_stats_used_bytes{persistentvolumeclaim="data-postgres-0"}
            / kubelet_volume_stats_capacity_bytes > 0.8
          for: 10m
          annotations: {summary: PostgreSQL's disk is four fifths full.}
        - alert: DatabaseDiskUnknown
          expr: absent(kubelet_volume_stats_used_bytes{persistentvolumeclaim="data-postgres-0"})
          for: 1h
          annotations: {summary: "The kubelets are not scraped, so nobody would hear of a full disk."}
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
