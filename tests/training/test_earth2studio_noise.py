from itertools import count, islice

import numpy as np
import torch

from heatcast_training.published import earth2studio


class KeepsItsNoise(torch.nn.Module):
    """Like FCN3, it draws a noise state when a rollout starts, and keeps that on itself."""

    def __init__(self):
        super().__init__()
        self.draws = count(1)

    def input_coords(self):
        axes = {"batch": [], "time": [], "lead_time": np.zeros(1, "timedelta64[h]"), "variable": ["t2m"]}
        return axes | {"lat": np.linspace(67.5, -67.5, 4), "lon": np.arange(0.0, 360, 45)}

    def create_iterator(self, values, coords):
        self.noise = next(self.draws)
        for lead in count(6, 6):
            values = values + self.noise
            yield values, coords | {"lead_time": np.array([lead], "timedelta64[h]")}


def test_members_that_take_turns_keep_their_own_noise(monkeypatch):
    monkeypatch.setattr(earth2studio, "_load", lambda _: KeepsItsNoise())
    adapter = earth2studio.Adapter("noisy")
    members = [adapter.rollout(torch.zeros(1, 1, 4, 8), np.datetime64("2020-07-01")) for _ in range(2)]
    in_turns = islice(zip(*members, strict=True), 3)
    assert [[fields.mean().item() for _, fields in lead] for lead in in_turns] == [[1, 2], [2, 4], [3, 6]]
