"""Pointwise losses. Weighting and averaging are up to the task."""

import torch
from torch import Tensor

_EXPONENT_LIMIT = 10.0


def squared_error(prediction: Tensor, target: Tensor) -> Tensor:
    return (prediction.float() - target).square()


def _tame_exp(values: Tensor) -> Tensor:
    """exp, continued along its tangent above the limit: finite on outliers, and never flat."""
    capped = values.clamp(max=_EXPONENT_LIMIT)
    return capped.exp() * (1 + values - capped)


def exponential(prediction: Tensor, target: Tensor, a: float, b: float) -> Tensor:
    """a (e^p - e^t)^2 + b (e^-p - e^-t)^2, from Lopez-Gomez et al. (2022), in single precision."""
    prediction, target = prediction.float(), target.float()
    loss = torch.zeros_like(prediction)
    for weight, sign in ((a, 1), (b, -1)):
        if weight:
            loss = loss + weight * (_tame_exp(sign * prediction) - _tame_exp(sign * target)).square()
    return loss


def fair_crps(members: Tensor, target: Tensor, fairness: float = 1.0) -> Tensor:
    """Members lie along the first dimension. A fairness under 1 mixes in the plain CRPS.

    The fair CRPS does not care where a member lies once another hits the target. The mixture does.
    """
    members, count = members.float(), len(members)
    spread = sum((members[gap:] - members[:-gap]).abs().sum(0) for gap in range(1, count))
    per_pair = fairness / max(count * (count - 1), 1) + (1 - fairness) / count**2
    return (members - target).abs().mean(0) - per_pair * spread


def crps_in_time(members: Tensor, target: Tensor, is_known: Tensor | None, fairness: float) -> list[Tensor]:
    """The CRPS of the changes from step to step, and of the mean over the steps. The target is (sample, step, ...).

    Each step's own CRPS is blind to how a member runs from day to day, and a heatwave is just that.
    """
    changes = fair_crps(members.diff(dim=2), target.diff(dim=1), fairness)
    means = fair_crps(members.mean(dim=2, keepdim=True), target.mean(dim=1, keepdim=True), fairness)
    if is_known is None:
        return [changes, means]
    return [changes * (is_known[:, 1:] & is_known[:, :-1]), means * is_known.all(dim=1, keepdim=True)]
