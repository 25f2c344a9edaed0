"""The three widgets."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox, SpinBox
from napari.layers import Image, Labels, Shapes

from deconv import api
from deconv.errors import InputError
from deconv.files.images import write_image
from deconv.files.raster import Raster
from deconv.imaging.results import as_blur
from deconv.jobs import pictures as jobs
from deconv.jobs.kernels import load_blur
from deconv.options import FRAMES, Options, in_panels
from deconv.ui.napari.layers import MADE, Channels, LayerData
from deconv.ui.napari.running import PREVIEW, JobWidget, Work

Made = Iterator[list[LayerData] | str]
_MICROSCOPES = ("widefield", "confocal", "spinning-disk", "two-photon")


def _layer_choice(viewer: Any, name: str, label: str, *kinds: Any, none: str = "") -> Any:
    def choices(_: object) -> list[tuple[str, Any]]:
        layers = [(x.name, x) for x in viewer.layers if isinstance(x, kinds)]
        return [(none, None)] * bool(none) + layers

    choice = ComboBox(name=name, label=label, choices=choices)
    viewer.layers.events.inserted.connect(choice.reset_choices)
    viewer.layers.events.removed.connect(choice.reset_choices)
    return choice


class _OnImage(JobWidget):
    """With an image, its other channels, and a mask."""

    def __init__(self, viewer: Any, controls: list[Any], names: list[str], verb: str) -> None:
        tip = "Take the other images of this shape and scale as its channels."
        own = [
            _layer_choice(viewer, "image", "Image", Image),
            CheckBox(name="channels", text="With its other channels", tooltip=tip),
            *controls,
            _layer_choice(viewer, "mask", "Mask", Shapes, Labels, none="none"),
            ComboBox(name="masked", label="The mask marks", choices=("the subject", "bad pixels")),
        ]
        super().__init__(viewer, own, names, verb)

    def _channels(self) -> Channels:
        images = [x for x in self._viewer.layers if isinstance(x, Image)]
        return Channels.of(self.image.value, images * self.channels.value)

    def _with_mask(self, channels: Channels, options: Options) -> Any:
        """Reads the layer now, and gives what adds it to the options as a file."""
        mask = None if self.mask.value is None else channels.mask_from(self.mask.value)
        name = "only" if self.masked.value == "the subject" else "mask"

        def saved_in(folder: Path) -> Options:
            if mask is None:
                return options
            write_image(path := folder / "mask.png", Raster.flat(mask))
            return replace(options, **{name: path})  # type: ignore[arg-type]

        return saved_in


class FindPsf(_OnImage):
    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        sources = ("beads or stars", "the optics", "a sharp image", "the image alone")
        controls = [
            ComboBox(name="source", label="From", choices=sources),
            _layer_choice(viewer, "sharp", "Sharp image", Image),
            ComboBox(name="microscope", label="Microscope", choices=_MICROSCOPES),
            FloatSpinBox(name="aperture", label="NA", value=1.4, min=0.01, max=1.7, step=0.05),
            SpinBox(name="emission", label="Emission, nm", value=520, min=200, max=2000),
            SpinBox(name="laser", label="Laser, nm", value=920, min=200, max=2000),
        ]
        super().__init__(viewer, controls, ["size", "depth", "voxel_size"], "Find the PSF")
        self.source.changed.connect(self._show_controls)
        self.microscope.changed.connect(self._show_controls)
        self._show_controls()

    @property
    def _wavelength(self) -> Any:
        """The one of the two fields that shapes this microscope's PSF."""
        return self.laser if self.microscope.value == "two-photon" else self.emission

    def _show_controls(self) -> None:
        self.sharp.visible = self.source.value == "a sharp image"
        optical = self.source.value == "the optics"
        for name in ("microscope", "aperture", "depth"):
            self[name].visible = optical
        for field in self.emission, self.laser:
            field.visible = optical and field is self._wavelength

    def prepare(self, options: Options) -> Work:
        channels, source = self._channels(), self.source.value
        sharp = Channels.of(self.sharp.value) if source == "a sharp image" else None
        if sharp and sharp.layers[0] is self.image.value:
            raise InputError("choose another layer as the sharp image")
        optics = f"{self.microscope.value}:{self.aperture.value:g},{self._wavelength.value}"
        method = "points" if source == "beads or stars" else "auto"
        with_mask = self._with_mask(channels, replace(options, blind_method=method))

        def work(folder: Path) -> Made:
            raster = channels.raster()
            if source == "the optics":
                blur, notes = load_blur(replace(options, kernel=(optics,)), raster)
            else:
                reference = sharp.raster() if sharp else None
                found = jobs.find_kernel(raster, reference, with_mask(folder), self.listen)
                blur, notes = as_blur(found)[0], list(found.warnings)
            assert blur
            yield [channels.psf(blur)]
            yield from notes

        return work


class Deconvolve(_OnImage):
    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        psf = _layer_choice(viewer, "psf", "PSF", Image, none="find it in the image")
        names = ["strength", "noise", "prior", "background", "iterations", "refocus", "device"]
        super().__init__(viewer, [psf], names, "Deconvolve")

    def prepare(self, options: Options) -> Work:
        channels, layer = self._channels(), self.psf.value
        if layer is self.image.value:
            raise InputError("choose another layer as the PSF")
        given = None if layer is None else layer.metadata.get(MADE) or Channels.of(layer).raster()
        with_mask = self._with_mask(channels, options)

        def work(folder: Path) -> Made:
            raster, asked = channels.raster(), with_mask(folder)
            if isinstance(given, Raster):  # a measured PSF is prepared as its file would be
                write_image(path := folder / "psf.ome.tif", given)
                blur, notes = load_blur(replace(asked, kernel=(str(path),)), raster)
                yield from notes
            elif (blur := given) is None:
                found = jobs.find_kernel(raster, None, asked, self.listen)
                yield [channels.psf(blur := as_blur(found)[0])]
                yield from found.warnings
            assert blur
            asked = asked.without_search()
            if part := jobs.deblur_part(raster, blur, channels.in_view(blur), asked, self.listen):
                yield channels.results(part[0], PREVIEW, part[1])
            result = jobs.deblur(raster, blur, asked, self.listen)
            yield channels.results(result.image, "deconvolved")
            yield from result.warnings

        return work


class Combine(JobWidget):
    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        frames = _layer_choice(viewer, "image", "Frames", Image)
        super().__init__(viewer, [frames], [*in_panels(FRAMES), "strength"], "Combine")

    def prepare(self, options: Options) -> Work:
        channels = Channels.of(layer := self.image.value)
        if layer.ndim != 3:
            raise InputError(f"{layer.name}: the frames must be one stack of flat pictures")

        def work(_: Path) -> Made:
            frames = map(np.asarray, layer.data[0] if layer.multiscale else layer.data)
            result = api.combine(frames, **options.changed(), callback=self.listen)
            yield [*channels.results(result.image, "combined"), channels.psf(as_blur(result)[0])]
            yield from result.warnings

        return work
