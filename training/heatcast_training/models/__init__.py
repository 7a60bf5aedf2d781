"""The papers' networks, as plain torch modules."""

from heatcast_training.models.classifier import HeatwaveClassifier
from heatcast_training.models.dlwp import DLWP
from heatcast_training.models.heatnet import HeatNet
from heatcast_training.models.sfno import SFNO

__all__ = ["DLWP", "SFNO", "HeatNet", "HeatwaveClassifier"]
