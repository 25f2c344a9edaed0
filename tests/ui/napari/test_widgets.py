import numpy as np
import pytest
import tifffile
from napari.layers import Image, Labels, Shapes
from skimage import data

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.ui.napari.layers import MADE, Channels
from deconv.ui.napari.widgets import Combine, Deconvolve, FindPsf
from tests.scenes import kernel_error, shake, shoot, through_air, to_bytes

SCENE = data.camera()[60:188, 180:308] / 255


@pytest.fixture
def viewer(make_napari_viewer):
    return make_napari_viewer()


@pytest.fixture
def run(qtbot):
    def press(widget):
        widget.run.native.click()
        qtbot.waitUntil(lambda: widget.run.enabled, timeout=300_000)
        return widget.status.value

    return press


def test_the_sample_and_its_optics_give_the_command_lines_pixels(viewer, run, cli, npe2pm):
    npe2pm.register("deconv-imaging")
    (stack,) = viewer.open_sample("deconv-imaging", "filaments")
    stack.data = stack.data[6:18, 32:96, 32:96]
    finder = viewer.window.add_plugin_dock_widget("deconv-imaging", "Find a PSF")[1]
    finder.source.value = "the optics"
    run(finder)
    widget = viewer.window.add_plugin_dock_widget("deconv-imaging", "Deconvolve")[1]
    widget.psf.value, widget.iterations.value = viewer.layers["filaments PSF"], "3"
    run(widget)
    result = viewer.layers["filaments deconvolved"]
    assert tuple(result.scale) == tuple(widget.psf.value.scale) == (0.25, 0.1, 0.1)
    tifffile.imwrite("a.tif", stack.data, imagej=True, metadata={"axes": "ZYX"})
    flags = "--kernel widefield:1.4,520 --voxel-size 0.25,0.1,0.1 --iterations 3 -o b.tif"
    cli("deblur", "a.tif", *flags.split())
    assert np.array_equal(result.data, tifffile.imread("b.tif"))


def test_a_pair_gives_the_psf(viewer, run):
    sharp, blurry = shoot(SCENE, kernel := shake(11, 2), 0.002)
    viewer.add_image(blurry, name="shot")
    widget = FindPsf(viewer)
    widget.source.value = "a sharp image"
    assert "another layer" in run(widget)
    widget.sharp.value = viewer.add_image(sharp)
    run(widget)
    assert kernel_error(viewer.layers["shot PSF"].data, kernel) < 0.02


def test_channels_keep_their_place_and_colours_after_a_preview(viewer, run):
    kernel, seen = shake(7, 1), []
    shot = shoot(data.camera() / 255, kernel, 0.01)[1].repeat(2, 0)
    how = {"scale": (0.2, 0.2), "translate": (5, 7), "colormap": ["green", "magenta"]}
    viewer.add_image(np.stack([shot, 1 - shot]), channel_axis=0, name=["a", "b"], **how)
    widget = Deconvolve(viewer)
    widget.psf.value = viewer.add_image(kernel, scale=(0.2, 0.2))
    widget.channels.value, widget.prior.value, widget.iterations.value = True, "tv", "2"
    viewer.layers.events.inserted.connect(lambda event: seen.append(event.value.name))
    run(widget)
    assert seen == ["a preview", "b preview", "a deconvolved", "b deconvolved"]
    result = viewer.layers["b deconvolved"]
    assert (tuple(result.translate), result.colormap.name) == ((5, 7), "magenta")
    assert result.data.shape == shot.shape and "a preview" not in viewer.layers


@pytest.mark.parametrize("kind", ["rectangle", "ellipse", "labels"])
def test_only_what_a_mask_layer_covers_changes(viewer, run, kind):
    shot = to_bytes(shoot(SCENE, kernel := shake(7, 1), 0.01)[1])
    viewer.add_image(shot, name="shot", scale=(2, 2))
    widget = Deconvolve(viewer)
    widget.psf.value = viewer.add_image(kernel, scale=(2, 2))
    if kind == "labels":
        painted = np.pad(np.ones((30, 20), int), [(10, 20), (15, 20)])
        widget.mask.value = viewer.add_labels(painted, scale=(4, 4))
    else:
        widget.mask.value = viewer.add_shapes(
            [[[40, 60], [160, 60], [160, 140], [40, 140]]], shape_type=kind
        )
    run(widget)
    rows, columns = np.nonzero(viewer.layers["shot deconvolved"].data != shot)
    assert np.allclose(
        [rows.min(), rows.max(), columns.min(), columns.max()], [20, 80, 30, 70], atol=4
    )


TURNS = [{"rotate": 30}, {"shear": [0.4]}, {"affine": [[0, 2, 5], [-2, 0, 9], [0, 0, 1]]}]


@pytest.mark.parametrize("turn", TURNS)
def test_results_and_masks_follow_every_transform(turn):
    layer = Image(SCENE, scale=(0.2, 0.2), translate=(5, 7), **turn)
    channels = Channels.of(layer)
    ((data, how, _),) = channels.results(SCENE[10:, 20:], "part", (10, 20))
    assert np.allclose(Image(data, **how).data_to_world((3, 4)), layer.data_to_world((13, 24)))
    assert channels.raster().metadata.spacing.steps[1] == (0.4 if "affine" in turn else 0.2)
    box = np.zeros(SCENE.shape, bool)
    box[20:61, 30:51] = True
    corners = [
        layer.data_to_world(x) for x in [(19.5, 29.5), (60.5, 29.5), (60.5, 50.5), (19.5, 50.5)]
    ]
    assert np.array_equal(channels.mask_from(Shapes([corners], shape_type="polygon")) > 0, box)
    painted = Labels(box.astype(int), scale=(0.2, 0.2), translate=(5, 7), **turn)
    assert np.array_equal(channels.mask_from(painted) > 0, box)
    turned = Channels.of(Image(SCENE)).mask_from(
        Labels(box.astype(int), rotate=90, translate=(127, 0))
    )
    assert np.array_equal(turned > 0, np.rot90(box))


def test_a_two_photon_psf_comes_from_the_lasers_wavelength(viewer, run):
    viewer.add_image(np.zeros((41, 41)), name="a", scale=(0.05, 0.05))
    widget = FindPsf(viewer)
    widget.source.value, widget.microscope.value = "the optics", "two-photon"
    run(widget)
    asked = deconv.deblur(
        SCENE[:41, :41], "two-photon:1.4,920", voxel_size=(0.05, 0.05), method="wiener"
    )
    assert np.allclose(viewer.layers["a PSF"].data, asked.kernel)


def test_a_measured_psf_loses_its_background(viewer, run):
    psf = np.pad(kernel_from_shape("gaussian:1.5"), 3)
    viewer.add_image(shot := shoot(SCENE, psf, 0.005)[1], name="shot")
    widget = Deconvolve(viewer)
    widget.psf.value, widget.prior.value = viewer.add_image(psf + 0.1 * psf.max()), "tv"
    run(widget)
    exact = deconv.deblur(shot, psf, prior="tv").image
    assert np.allclose(viewer.layers["shot deconvolved"].data, exact, atol=0.01)


def test_lengths_in_any_unit_become_microns(viewer):
    layer = viewer.add_image(np.zeros((3, 8, 8)), scale=(300, 65, 65), units=("nm",) * 3)
    assert Channels.of(layer).raster().metadata.spacing.steps == pytest.approx((0.3, 0.065, 0.065))
    assert not Channels.of(viewer.add_image(np.zeros((8, 8)))).raster().metadata.spacing


def test_frames_are_combined_as_in_python(viewer, run):
    frames = np.stack([to_bytes(x) for x in through_air(SCENE, 12)])
    viewer.add_image(frames, name="night", scale=(1, 3, 3))
    widget = Combine(viewer)
    widget.restore.value = "no"
    run(widget)
    result = viewer.layers["night combined"]
    assert np.array_equal(result.data, deconv.combine(frames, restore=False).image)
    assert tuple(result.scale) == (3, 3) and viewer.layers["night PSF"].metadata[MADE]


def test_bad_input_is_one_line_and_a_cancel_adds_nothing(viewer, run, qtbot):
    widget = Deconvolve(viewer)
    assert run(widget) == "open an image first"
    viewer.add_image(to_bytes(shoot(SCENE, shake(11), 0.01)[1]))
    widget.strength.value = "<b>much</b>"
    assert run(widget) == "write --strength as a number, not <b>much</b>"
    widget.strength.value = ""
    widget.run.native.click()
    widget.cancel.native.click()
    qtbot.waitUntil(lambda: widget.run.enabled, timeout=60_000)
    assert "Cancelled" in widget.status.value and len(viewer.layers) == 1
