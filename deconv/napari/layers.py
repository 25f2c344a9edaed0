"""Between napari's layers and deconv's pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.draw import ellipse, polygon

from deconv.errors import InputError
from deconv.files.raster import Raster
from deconv.imaging.blur.blur import Blur
from deconv.metadata import Metadata, Spacing
from deconv.options import Region

LayerData = tuple[NDArray[Any], dict[str, Any], str]
MADE = "deconv"
"""The key in the metadata of every layer that deconv adds. A PSF's has its whole blur there."""

_PREVIEW_SIDE = {2: 384, 3: 96}  # by the blur's axes: so much is restored in a few seconds


def _full_size(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def _axes(layer: Any) -> str:
    """By the layer's labels, and else in napari's usual order."""
    labelled = "".join(label[:1].upper() for label in layer.axis_labels)
    if labelled.endswith("YX") and len(set(labelled) & set("TCZYX")) == layer.ndim:
        return labelled
    if layer.ndim > 5:
        raise InputError(f"{layer.name}: it has over five axes")
    return "TCZYX" if layer.ndim == 5 else "TZYX"[-layer.ndim :]


def _spacing(layer: Any) -> Spacing:
    """A scale with no unit is in µm, as readers give it, and a scale of 1 says nothing."""
    steps = {}
    for axis, step, unit in zip(_axes(layer), layer.scale, layer.units, strict=True):
        if axis in "ZYX" and unit.dimensionality == {"[length]": 1}:
            steps[axis] = (abs(step) * unit).to("micrometer").magnitude
        elif axis in "ZYX" and any(layer.scale != 1):
            steps[axis] = abs(float(step))
    return Spacing((steps.get("Z"), steps.get("Y"), steps.get("X")))


@dataclass(frozen=True)
class Channels:
    """One picture, of which napari shows each channel as a layer."""

    layers: Sequence[Any]

    @classmethod
    def of(cls, layer: Any, among: Sequence[Any] = ()) -> "Channels":
        """With those `among` the image layers that lie on the same grid."""
        if layer is None:
            raise InputError("open an image first")

        def matches(other: Any) -> bool:
            alike = _full_size(other).shape == _full_size(layer).shape and not other.rgb
            return alike and all(other.scale == layer.scale) and MADE not in other.metadata

        if "C" in _axes(layer):
            return cls([layer])
        return cls([x for x in among if x is layer or matches(x)] or [layer])

    def raster(self) -> Raster:
        first, each = self.layers[0], [np.asarray(_full_size(x)) for x in self.layers]
        axes, metadata = _axes(first) + "S" * first.rgb, Metadata(spacing=_spacing(first))
        if len(each) > 1:
            return Raster(np.stack(each), "C" + axes, metadata=metadata)
        if first.rgb and each[0].shape[-1] == 4:
            return Raster(each[0][..., :3], axes, alpha=each[0][..., 3], metadata=metadata)
        return Raster(each[0], axes, metadata=metadata)

    def in_view(self, blur: Blur) -> Region:
        """The middle of what the canvas shows."""
        layer = self.layers[0]
        factors = layer.downsample_factors[layer.data_level][-2:] if layer.multiscale else 1
        first, last = layer.corner_pixels[:, -2:] * factors
        shape = np.array(_full_size(layer).shape[: layer.ndim][-2:])
        last = np.where(last > first, last + 1, shape)  # a side view has no extent along one axis
        sides = np.minimum(last - first, _PREVIEW_SIDE[blur.axes])
        top, left = (first + last - sides) // 2
        return int(left), int(top), int(sides[1]), int(sides[0])

    def results(
        self, pixels: NDArray[Any], ending: str, corner: Sequence[int] = (0, 0)
    ) -> list[LayerData]:
        """Each where its input lies, and in its colours. A result may lack leading axes."""
        each = []
        parts = pixels if len(self.layers) > 1 else [pixels]
        for layer, data in zip(self.layers, parts, strict=True):
            kept = np.s_[layer.rgb - data.ndim :]
            translate = np.array(layer.translate[kept], float)
            translate[-2:] += layer.scale[-2:] * corner
            how = {name: getattr(layer, name)[kept] for name in ("scale", "units", "axis_labels")}
            how |= {name: getattr(layer, name) for name in ("rgb", "colormap", "blending", "gamma")}
            how |= {"name": f"{layer.name} {ending}", "translate": translate}
            each.append((data, how | {"metadata": {MADE: None}}, "image"))
        return each

    def psf(self, blur: Blur) -> LayerData:
        layer, kept = self.layers[0], np.s_[-blur.axes :]
        how = {"name": f"{layer.name} PSF", "scale": layer.scale[kept], "units": layer.units[kept]}
        # In the middle of the picture's depth, or its own plane would be hard to find.
        translate = np.array(layer.translate[kept], float)
        if blur.axes == 3:
            translate[0] += layer.scale[-3] * (
                _full_size(layer).shape[-3] // 2 - blur.shape[0] // 2
            )
        how |= {"translate": translate, "colormap": "magma", "gamma": 0.6, "metadata": {MADE: blur}}
        return blur.central.cpu().numpy(), how, "image"

    def mask_from(self, layer: Any) -> NDArray[np.uint8]:
        """(row, column): 255 under a shapes or labels layer, on whichever plane it was drawn."""
        image = self.layers[0]
        shape = _full_size(image).shape[: image.ndim][-2:]
        step, start = (getattr(image, name)[-2:] for name in ("scale", "translate"))
        ratio, offset = layer.scale[-2:] / step, (layer.translate[-2:] - start) / step
        mask = np.zeros(shape, np.uint8)
        if hasattr(layer, "shape_type"):
            for corners, kind in zip(layer.data, layer.shape_type, strict=True):
                corners = corners[:, -2:] * ratio + offset
                if kind == "ellipse":
                    half = (corners[[3, 1]] - corners[0]) / 2
                    angle = np.arctan2(half[0, 1], half[0, 0])
                    (row, column), (down, across) = corners.mean(0), np.hypot(*half.T)
                    mask[ellipse(row, column, down, across, shape, angle)] = 255
                else:
                    mask[polygon(corners[:, 0], corners[:, 1], shape)] = 255
        else:
            labels = np.asarray(_full_size(layer))
            painted = np.pad(labels.reshape(-1, *labels.shape[-2:]).any(0), 1)
            places = (
                np.rint((np.arange(n) - at) / by).astype(int).clip(-1, size - 2) + 1
                for n, at, by, size in zip(shape, offset, ratio, painted.shape, strict=True)
            )
            mask[painted[np.ix_(*places)]] = 255
        if not mask.any():
            raise InputError(f"{layer.name}: nothing is drawn on it over the image")
        return mask


def sample_stack() -> list[LayerData]:
    from deconv.jobs import samples

    how = {"name": "filaments", "scale": samples.STACK_VOXEL, "units": ("µm",) * 3}
    return [(samples.filament_stack(), how | {"colormap": "green"}, "image")]
