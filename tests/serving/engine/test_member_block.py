import gc
import threading
import weakref
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from heatcast.parallel import serial_map
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.member_block import BlockItem, run_block
from heatcast_serving.engine.stage import make_corrections
from heatcast_serving.forecasters import loaded_model


def test_an_actor_lets_go_of_one_checkpoint_before_it_loads_the_next(tiny, monkeypatch):
    request = Inference.of(*tiny).request
    make_corrections(request, serial_map)
    first, *_, last = request.roster.blocks(request.config.batch_size)
    networks, alive_at_each_load, load = [], [], loaded_model.LoadedModel._load
    first_is_writing, second_has_loaded = threading.Event(), threading.Event()

    def counting_load(model, saved):
        alive_at_each_load.append(sum(network() is not None for network in networks))
        if networks:
            second_has_loaded.set()
        weight_bytes = load(model, saved)
        networks.append(weakref.ref(model.predictor))
        return weight_bytes

    def slow_write(first_lead, _):
        if first_lead == 0:
            first_is_writing.set()
            second_has_loaded.wait(1)  # the chance to load too early

    monkeypatch.setattr(loaded_model, "_KEPT_WEIGHT_BYTES", 0)  # as if they were large
    monkeypatch.setattr(loaded_model, "_loaded", OrderedDict())
    monkeypatch.setattr(loaded_model.LoadedModel, "_load", counting_load)
    journal = SimpleNamespace(record=lambda *_: None)
    gc.disable()  # a GPU's memory cannot wait for a collection
    try:
        with ThreadPoolExecutor(1) as thread:
            earlier = thread.submit(run_block, request, BlockItem(0, first), slow_write, 1, journal)
            assert first_is_writing.wait(120)
            run_block(request, BlockItem(0, last), lambda *_: None, 1, journal)
            earlier.result()
    finally:
        gc.enable()
    assert alive_at_each_load == [0, 0]
