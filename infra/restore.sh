#!/usr/bin/env bash
# Restore both databases from the newest backup, or from the one whose folder is named: infra/restore.sh [NAME]
set -euo pipefail

backup=${1:-}
if [[ ! $backup =~ ^([0-9-]{10}T[0-9]{6}Z)?$ ]]; then
  echo "A backup is named by its folder under backups/, such as 2026-07-01T030000Z." >&2
  exit 2
fi
services=(prefect prefect-worker mlflow)
job=restore-$(date -u +%Y%m%d-%H%M%S)
k() { kubectl --namespace heatcast "$@"; }

# A restore that fails leaves the databases as they were, so the services come back in either case.
trap 'k scale deployment "${services[@]}" --replicas 1' EXIT
k scale deployment "${services[@]}" --replicas 0
selector="app.kubernetes.io/component in ($(IFS=,; echo "${services[*]}"))"
while [ -n "$(k get pods --selector "$selector" --output name)" ]; do sleep 2; done

# The name goes into this one Job, so the next restore does not inherit it.
choice="{spec: {template: {spec: {initContainers: [{name: download, env: [{name: HEATCAST_BACKUP, value: '$backup'}]}]}}}}"
k create job "$job" --from cronjob/restore --dry-run=client --output yaml |
  k patch --local --filename - --patch "---
$choice" --output yaml |
  k create --filename -

while true; do
  case $(k get job "$job" --output 'jsonpath={.status.conditions[?(@.status=="True")].type}') in
    *Complete*)
      echo "Restored $(k logs "job/$job" --container download | tail -n 1)."
      exit 0 ;;
    *Failed*)
      k logs "job/$job" --all-containers --ignore-errors >&2 || true
      echo "The restore failed." >&2
      exit 1 ;;
  esac
  sleep 2
done
