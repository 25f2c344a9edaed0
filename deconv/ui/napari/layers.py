"""Between napari's layers and deconv's pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.draw import polygon

from deconv.errors import InputError
from deconv.files.raster import Raster
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.metadata import Metadata, Spacing
from deconv.options import Region

LayerData = tuple[NDArray[Any], dict[str, Any], str]
MADE = "deconv"
"""The key in the metadata of every layer that deconv adds. A PSF's has its whole blur there."""

_PREVIEW_SIDE = {2: 384, 3: 96}  # by the blur's axes: so much is restored in a few seconds
_DIGITS = 9  # products of matrices leave rounding beyond these
_ELLIPSE_CORNERS = 360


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


def _to_world(layer: Any, axes: int) -> NDArray[Any]:
    """All of the layer's transforms along its last `axes`, as one homogeneous matrix."""
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    steps = np.array([layer.data_to_world(step) for step in np.eye(layer.ndim)]) - origin
    matrix = np.eye(axes + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = steps.T[-axes:, -axes:], origin[-axes:]
    return matrix


def _placed(layer: Any, axes: int, corner: Sequence[int]) -> dict[str, Any]:
    """For a layer of the last `axes`, whose first pixel lies on this one's pixel at `corner`."""
    scale, translate = layer.scale[-axes:], layer.translate[-axes:]
    plain = np.diag([*scale, 1.0])
    plain[:-1, -1] = translate
    return {
        "scale": scale,
        "units": layer.units[-axes:],
        "translate": translate + scale * np.pad(corner, (axes - len(corner), 0)),
        "affine": _to_world(layer, axes) @ np.linalg.inv(plain),
    }


def _spacing(layer: Any) -> Spacing:
    """A scale with no unit is in µm, as readers give it, and a scale of 1 says nothing."""
    lengths = np.linalg.norm(_to_world(layer, layer.ndim)[:-1, :-1], axis=0)
    sizes, steps = [float(f"{length:.{_DIGITS}g}") for length in lengths], {}
    for axis, size, unit in zip(_axes(layer), sizes, layer.units, strict=True):
        if axis in "ZYX" and unit.dimensionality == {"[length]": 1}:
            steps[axis] = (size * unit).to("micrometer").magnitude
        elif axis in "ZYX" and set(sizes) != {1}:
            steps[axis] = size
    return Spacing((steps.get("Z"), steps.get("Y"), steps.get("X")))


def _outline(corners: NDArray[Any], kind: str) -> NDArray[Any]:
    """napari holds an ellipse as the corners of its box."""
    if kind != "ellipse":
        return corners
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS)
    halves = (corners[[3, 1]] - corners[0]) / 2
    return np.asarray(corners.mean(0) + np.column_stack([np.cos(angles), np.sin(angles)]) @ halves)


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
            axes = data.ndim - layer.rgb
            how = _placed(layer, axes, corner) | {"axis_labels": layer.axis_labels[-axes:]}
            how |= {name: getattr(layer, name) for name in ("rgb", "colormap", "blending", "gamma")}
            how |= {"name": f"{layer.name} {ending}"}
            each.append((data, how | {"metadata": {MADE: None}}, "image"))
        return each

    def psf(self, blur: Blur) -> LayerData:
        layer, corner = self.layers[0], [0] * blur.axes
        if blur.axes == 3:  # in the middle of the depth, or its own plane would be hard to find
            corner[0] = _full_size(layer).shape[-3] // 2 - blur.shape[0] // 2
        how = _placed(layer, blur.axes, corner) | {"name": f"{layer.name} PSF"}
        how |= {"colormap": "magma", "gamma": 0.6, "metadata": {MADE: blur}}
        return blur.central.cpu().numpy(), how, "image"

    def mask_from(self, layer: Any) -> NDArray[np.uint8]:
        """(row, column): 255 under a shapes or labels layer, on whichever plane it was drawn."""
        image = self.layers[0]
        shape = _full_size(image).shape[: image.ndim][-2:]
        to_image = np.linalg.solve(_to_world(image, 2), _to_world(layer, 2))
        mask = np.zeros(shape, np.uint8)
        if hasattr(layer, "shape_type"):
            for corners, kind in zip(layer.data, layer.shape_type, strict=True):
                rows, columns = (
                    to_image[:2, :2] @ _outline(corners[:, -2:], kind).T + to_image[:2, 2:]
                )
                mask[polygon(rows, columns, shape)] = 255
        else:
            labels = np.asarray(_full_size(layer))
            painted = labels.reshape(-1, *labels.shape[-2:]).any(0) * np.uint8(255)
            ndimage.affine_transform(
                painted, np.linalg.inv(to_image), output=mask, order=0, mode="grid-constant"
            )
        if not mask.any():
            raise InputError(f"{layer.name}: nothing is drawn on it over the image")
        return mask


def sample_stack() -> list[LayerData]:
    from deconv.jobs import samples

    how = {"name": "filaments", "scale": samples.STACK_VOXEL, "units": ("µm",) * 3}
    return [(samples.filament_stack(), how | {"colormap": "green"}, "image")]
