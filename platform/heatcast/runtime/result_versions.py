"""The version of each kind of stage's result.

A stage's key covers its settings and inputs, but not the code. So when a change gives a stage another result, raise its
number here, and no home reuses the old one. Later stages follow, since their keys hold those of their inputs. The one
exception is `checkpoint`, which knows its store by content: raise it too if the training samples change.
"""

RESULT_VERSIONS = {
    "planet": 1,
    "analyses": 1,
    "prepared": 1,
    "imported": 1,
    "registered": 1,
    "checkpoint": 1,
    "search": 1,
    "features": 1,
    "emulator": 1,
    "simulated": 1,
    "classifier": 1,
    "ensemble": 1,
    "corrections": 1,
    "forecast": 1,
    "member": 1,
    "extremes": 1,
    "outlook": 2,
    "corrected": 1,
    "station-scores": 1,
    "scores": 2,
    "classifier-scores": 2,
    "comparison": 2,
    "products": 3,
    "exports": 2,
    "report": 2,
    "case": 1,
    "scorecard": 1,
    "attributions": 1,
    "jobs": 1,
}


def raised(*kinds: str) -> list[str]:
    """What these kinds add to a key. Version 1 adds nothing, so that the first release's keys still hold."""
    return [f"{kind} {RESULT_VERSIONS[kind]}" for kind in kinds if RESULT_VERSIONS.get(kind, 1) > 1]
