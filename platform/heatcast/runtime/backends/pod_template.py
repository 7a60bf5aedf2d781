"""What the pods of flows and of Ray jobs share: their image, their security, and the site's own settings."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from heatcast.errors import UserError
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.settings import Settings

POD_SECURITY = {"runAsNonRoot": True, "runAsUser": 1000, "seccompProfile": {"type": "RuntimeDefault"}}
CONTAINER_SECURITY = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
# Or the cluster autoscaler may evict the pod to empty a node.
STAY_ON_NODE = {"cluster-autoscaler.kubernetes.io/safe-to-evict": "false"}
_DEPLOYED_IMAGE = "${HEATCAST_IMAGE}"


def image_named(text: str | None) -> str | None:
    """With the image that the services run in place of its placeholder, so that an upgrade changes one value."""
    if text is None or _DEPLOYED_IMAGE not in text:
        return text
    if not (deployed := Settings().image):
        raise UserError(
            f"The image '{text}' needs HEATCAST_IMAGE, which the overlays give to every pod. "
            "Set it to the image that the cluster's services run."
        )
    return text.replace(_DEPLOYED_IMAGE, deployed)


def own_labels(component: str) -> dict[str, str]:
    return {"app.kubernetes.io/part-of": "heatcast", "app.kubernetes.io/component": component}


def _merged(target: Any, patch: Any) -> Any:
    """Mappings merge, and null removes a key. A list grows, but its items merge with those of the same name."""
    if isinstance(target, dict) and isinstance(patch, dict):
        merged = target | {key: _merged(target.get(key), value) for key, value in patch.items()}
        return {key: value for key, value in merged.items() if value is not None}
    if isinstance(target, list) and isinstance(patch, list):
        by_name = {item["name"]: item for item in patch if isinstance(item, dict) and "name" in item}
        names = [item.get("name") if isinstance(item, dict) else None for item in target]
        matched = [by_name[name] for name in names if name in by_name]
        kept = [
            _merged(item, by_name.get(name, {})) if name else item
            for item, name in zip(target, names, strict=True)
        ]
        return kept + [item for item in patch if item not in matched]
    return patch


def _patched(template: dict[str, Any], patch: Mapping[Any, Any]) -> dict[str, Any]:
    """A container that has no name in the patch is heatcast's own, whose name differs from pod to pod."""
    patch = deepcopy(patch)
    for container in patch.get("spec", {}).get("containers", ()):
        container.setdefault("name", template["spec"]["containers"][0]["name"])
    patched: dict[str, Any] = _merged(template, patch)
    return patched


def customised(template: dict[str, Any], component: str, config: ExecutionConfig) -> dict[str, Any]:
    """A pod template with heatcast's defaults, and then with all that `execution` says of every pod."""
    volumes = {f"volume-{number}": volume for number, volume in enumerate(config.volumes)}
    container = {
        "securityContext": CONTAINER_SECURITY,
        "envFrom": [{"secretRef": {"name": config.secret}}] if config.secret else [],
        "volumeMounts": [
            {"name": name, "mountPath": volume.mount_path, "readOnly": volume.read_only}
            for name, volume in volumes.items()
        ],
    }
    spec = {
        "securityContext": POD_SECURITY,
        "imagePullSecrets": [{"name": name} for name in config.pull_secrets],
        "volumes": [{"name": name, **volume.source} for name, volume in volumes.items()],
        "containers": [container],
    }
    # The network policies select by heatcast's own labels, so those come last.
    metadata = {"labels": config.labels | own_labels(component), "annotations": STAY_ON_NODE}
    return _patched(_patched(template, {"metadata": metadata, "spec": spec}), config.pod_patch)
