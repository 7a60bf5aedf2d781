"""The saved-model format: safetensors and JSON. Loading one runs no code from it."""

from collections.abc import Mapping
from functools import cached_property

from pydantic import ValidationError
from torch import Tensor, nn

from heatcast.arrays import Array
from heatcast.config import check_format
from heatcast.data.climate.climatology import Climate
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.stages import damaged
from heatcast.sphere import cube_maps
from heatcast.sphere.cube import CubedSphere
from heatcast.tensors import load_arrays, save_arrays
from heatcast_training.encoding import Encoding
from heatcast_training.networks import build_network
from heatcast_training.spec import MODEL_FORMAT, ModelSpec
from heatcast_training.weights import StoredWeights, save_weights


def save_model(uri: str, encoding: Encoding, weights: Mapping[str, Tensor]) -> None:
    save_weights(f"{uri}/weights.safetensors", weights)
    save_description(uri, encoding)


def save_description(uri: str, encoding: Encoding) -> None:
    """All of a model but its weights."""
    spec, reference = encoding.spec, encoding.reference
    static = {name: reference.static(name) for name in (*spec.static, *spec.model.own_fields)}
    save_arrays(f"{uri}/static.safetensors", static)
    for name in spec.with_climate:
        reference.climate(name).save(f"{uri}/climate/{name}.safetensors")
    if isinstance(spec.grid, CubedSphere) and spec.grid.maps:
        storage.copy(cube_maps.stored_uri(spec.grid.maps), f"{uri}/maps.safetensors")
    channels = {"input_channels": spec.input_names, "output_channels": spec.output_names}
    storage.write_json(f"{uri}/spec.json", {**spec.model_dump(mode="json"), **channels})


class SavedModel:
    def __init__(self, uri: str) -> None:
        self.uri = uri
        try:
            stored = storage.read_json(f"{uri}/spec.json")
            check_format(uri, stored["format"], MODEL_FORMAT)
            self.spec = ModelSpec.model_validate(
                {key: stored[key] for key in ModelSpec.model_fields if key in stored}
            )
        except UserError:
            raise
        except (FileNotFoundError, KeyError, ValidationError, ValueError) as error:
            raise damaged(self.uri, error) from error
        if isinstance(self.spec.grid, CubedSphere) and self.spec.grid.maps:
            cube_maps.install(self.spec.grid.maps, f"{uri}/maps.safetensors")
        self.encoding = Encoding(self.spec, self)
        self._climates: dict[str, Climate] = {}

    def weights(self) -> StoredWeights:
        return StoredWeights(f"{self.uri}/weights.safetensors")

    def network(self) -> nn.Module:
        network = build_network(self.spec)
        self.weights().fill(network)
        return network.eval()

    @cached_property
    def _static(self) -> dict[str, Array]:
        return load_arrays(f"{self.uri}/static.safetensors")

    def static(self, name: str) -> Array:
        return self._static[name]

    def climate(self, name: str) -> Climate:
        if name not in self._climates:
            self._climates[name] = Climate.open(f"{self.uri}/climate/{name}.safetensors")
        return self._climates[name]
