"""Switches off the usage reports and look-ups that the services make by default."""

import os

REPORTING_SWITCHES = {
    "DO_NOT_TRACK": "1",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Ray sends one report even when they are off.
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
}
LOCAL_RAY_SWITCHES = {
    # Otherwise Ray finds its own address by way of a public one, and listens there.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if os.uname().sysname == "Darwin" else "lo",
    # Train's workers and Serve's replicas listen on every address all the same, and whoever Ray obeys can run code.
    "RAY_AUTH_MODE": "token",
    "RAY_worker_niceness": "0",
    # Torch then asks Linux for huge pages, which halves the time to make a large tensor on the CPU.
    "THP_MEM_ALLOC_ENABLE": "1",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # a process for each job, of no use on one machine
}


def outside_ray_address() -> str | None:
    """Where a Ray that was started elsewhere is. None if heatcast is to start its own."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address in ("", "local") else address


def switch_off_reporting() -> None:
    """Call this before importing Ray, MLflow or Prefect, which read some switches on import."""
    for name, value in (REPORTING_SWITCHES | ({} if outside_ray_address() else LOCAL_RAY_SWITCHES)).items():
        os.environ.setdefault(name, value)
