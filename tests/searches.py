"""A blind search that has not started, for tests of its parts."""

import torch

from deconv import models
from deconv.imaging.blind.layers.maps import Surveys
from deconv.imaging.blind.scorer import Models
from deconv.imaging.blind.state import Search
from deconv.imaging.picture.views import Views
from deconv.options import Options
from deconv.pipelines.one_picture import Source


def search_of(picture):
    kinds = "network", "kernel-network", "scorer", "sharpness-classifier", "lens-gauge"
    needed = Models(*(models.load(kind, torch.device("cpu"))[1] for kind in kinds))
    views = Views.of(Source(picture).examined(2, Options()))
    network = models.load("layer-network", torch.device("cpu"))[1]
    surveys, frame = Surveys(network, views), views.whole.shape
    return Search(needed, views, surveys=surveys, frame=frame, has_layers=True)
