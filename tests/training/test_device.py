from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional

import stand_in_device
from builders import job_for, prepared, settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.device import compute_device, to_device
from heatcast_training.feeding import sample_bytes
from heatcast_training.models import DLWP, SFNO
from heatcast_training.trainer import Session
from ranks import trainer_for
from stand_in_device import Traffic, counting


def keeps_the_rules(device):
    with counting() as traffic:
        values = to_device(np.arange(6, dtype=np.float32), device)
        packed = (values * torch.tensor(2.0) + torch.arange(6, device=device)).round().to(torch.int16)
        assert packed.cpu().tolist() == [0, 3, 6, 9, 12, 15]
        assert values.sum().item() == 15
        assert values.any()
    assert traffic == Traffic(uploads=1, uploaded_bytes=24, downloads=1, downloaded_bytes=12, waits=3)
    with counting() as traffic:
        assert values[[1, 2]].shape == values[values > 3].shape
        torch.empty(6).copy_(torch.tensor(np.ones(6, "float32"), device=device), non_blocking=True)
    assert traffic == Traffic(uploads=2, uploaded_bytes=40, downloads=1, downloaded_bytes=24, waits=3)
    for mixed in (torch.add, torch.dot, lambda *both: torch.cat(both)):
        with pytest.raises(RuntimeError, match="same device"):
            mixed(values, torch.ones(6))
    for convert in (np.asarray, lambda tensor: tensor.numpy()):
        with pytest.raises(TypeError, match="to numpy"):
            convert(values)
    bags = functional.embedding_bag(
        torch.arange(4, device=device),
        values.view(6, 1),
        to_device(np.array([0, 3]), device),
        mode="sum",
        per_sample_weights=values[:4],
    )
    assert bags.tolist() == [[5], [9]]


def runs_the_networks(device):
    torch.manual_seed(0)
    spectral = SFNO(
        2, 2, scale_factor=1, width=2, blocks=2, grid=LatLonGrid.regular(66, 132)
    )  # takes the FFT
    for network, shape in ((DLWP(2, 2, widths=(4, 4)), (1, 2, 6, 4, 4)), (spectral, (1, 2, 66, 132))):
        moved, inputs = deepcopy(network).to(device), torch.randn(shape)
        with torch.inference_mode():
            torch.testing.assert_close(moved(inputs.to(device)).cpu(), network(inputs))
            with torch.autocast(device.type, torch.bfloat16):
                rounded = moved(inputs.to(device)).cpu()
            # The SFNO adds its input in full precision, whatever that of its layers.
            assert rounded.dtype == (torch.float32 if network is spectral else torch.bfloat16)
            assert 1e-5 < (rounded - network(inputs)).abs().max() < 0.1
        network(inputs).square().mean().backward()
        moved(inputs.to(device)).square().mean().backward()
        for parameter, expected in zip(moved.parameters(), network.parameters(), strict=True):
            torch.testing.assert_close(parameter.grad.cpu(), expected.grad)


def checks_of_the_stand_in():
    device = compute_device()
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(mode()(keeps_the_rules), device).result()
    runs_the_networks(device)
    return device.type


def test_the_stand_in_device_keeps_cudas_rules_and_computes_as_the_cpu_does():
    assert stand_in_device.run(checks_of_the_stand_in) == "standin"


def trained_on_both(jobs):
    """For each job: the weights and progress on the CPU and on the device, and the traffic after each step."""
    results = []
    for job in jobs:
        on_cpu, session, after_steps = trainer_for(job), Session(), []
        session.device = compute_device()
        on_device = trainer_for(job, session)
        expected = on_cpu.fit()
        with counting() as traffic:
            session.observe = lambda _, seen=after_steps, now=traffic: seen.append(replace(now))
            weights = on_device.fit()
        torch.testing.assert_close(weights, expected, atol=1e-6, rtol=0)
        assert on_device.progress.epochs[0].train_loss == pytest.approx(on_cpu.progress.epochs[0].train_loss)
        results.append((after_steps, sample_bytes(on_device.task.spec, job.training.loss)))
    return results


def test_training_on_a_device_learns_the_same_and_does_not_wait_at_each_step(source):
    training = {"epochs": 1, "batch_size": 2, "samples_per_epoch": 12, "validation_samples": 2}
    sfno = {"name": "sfno", "options": {"scale_factor": 1, "width": 4, "blocks": 2}}
    penalised = {
        "loss": {"l1": 1e-5, "parent_penalty": 0.1},
        "accumulation_steps": 2,
        "max_gradient_norm": 0.1,
    }
    jobs = [
        job_for(*prepared(settings(source, training=training))),
        job_for(
            *prepared(settings(source, data={"grid": "source"}, model=sfno, training=training | penalised))
        ),
    ]
    for job, (after_steps, size) in zip(jobs, stand_in_device.run(trained_on_both, jobs), strict=True):
        first, fifth, last = after_steps[0], after_steps[4], after_steps[5]
        # Steps two to five send their state, target and forcings, and nothing else crosses.
        uploads = 4 * 3 * job.training.accumulation_steps
        assert fifth == replace(
            first, uploads=first.uploads + uploads, uploaded_bytes=first.uploaded_bytes + 4 * 2 * size
        )
        assert (last.waits - fifth.waits, last.downloads) == (1, 1)
