"""One picture from several frames."""

import json
import struct
from pathlib import Path

import av
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

import deconv
from deconv.files.images import read_image
from deconv.files.reading import Wanted
from deconv.files.sequences import FrameSequence
from deconv.imaging.blur.shapes import kernel_from_shape
from tests.scenes import aligned_psnr, dead_leaves, hand_held, stars, through_air, to_bytes


def score(image, truth):
    return aligned_psnr(np.atleast_3d(image / 255).mean(-1), np.atleast_3d(truth).mean(-1))


@pytest.fixture(scope="module")
def burst():
    return hand_held(dead_leaves(260, 1), 4, seed=1)


@pytest.fixture(scope="module")
def air():
    truth = dead_leaves(128, 2)[..., 1]
    return truth, [to_bytes(frame) for frame in through_air(truth, 24)]


def test_a_burst_beats_its_reference_alone_and_leaves_no_ghost(burst):
    truth, frames = burst[0], [frame.copy() for frame in burst[1]]
    frames[2][80:120, 70:110] = 250, 20, 20
    frames[3] = to_bytes(frames[3] / 255 * 0.75)
    result = deconv.combine(iter(frames), reference=0)
    assert result.settings["case"] == "burst" and result.settings["frames"] == 4
    assert result.image.dtype == np.uint8 and result.image.shape == truth.shape
    assert score(result.image, truth) > score(deconv.deblur(frames[0]).image, truth) + 1
    assert abs((result.image / 255 - truth)[85:115, 75:105].mean((0, 1))).max() < 0.02


def test_a_frame_that_no_kernel_explains_does_no_harm(burst):
    truth, frames = burst
    rows, columns = np.indices(truth.shape[:2])
    bent = rows + 5 * np.sin(columns / 9), columns + 5 * np.sin(rows / 9)
    planes = [ndimage.map_coordinates(x, bent, mode="mirror") for x in frames[1].transpose(2, 0, 1)]
    with_it, without = (
        deconv.combine([frames[0], frames[2], *more], reference=0)
        for more in ([np.dstack(planes)], [])
    )
    assert with_it.settings["frames"] == 3
    assert score(with_it.image, truth) > score(without.image, truth) - 0.2


def test_a_folder_with_a_stranger_and_a_damaged_file(cli, burst):
    Path("in").mkdir()
    for number, frame in enumerate([*burst[1][:3], to_bytes(dead_leaves(200, 9))]):
        iio.imwrite(f"in/{number}.png", frame)
    Path("in/4.png").write_bytes(Path("in/0.png").read_bytes()[:900])
    told = cli(
        "combine", "in", "--no-restore", "--save-kernel", "k.npy", "--report", "r.png", "--json"
    )
    facts = json.loads(told.out)
    assert "3.png is left out" in told.err and "4.png is left out" in told.err
    assert [bool(frame["weight"]) for frame in facts["frames"]] == [True] * 3 + [False] * 2
    assert read_image(Path("in_combined.png")).pixels.dtype == np.uint16
    assert np.load("k.npy").max() < 0.5 and Path("r.png").exists()


def test_turbulence_beats_the_mean_and_the_sharpest_frame(air):
    truth, frames = air
    result = deconv.combine(frames)
    assert result.settings["case"] == "turbulence"
    rivals = np.mean(frames, 0), frames[result.settings["reference"]]
    assert score(result.image, truth) > max(score(x, truth) for x in rivals) + 2
    assert deconv.combine(frames, keep=0.25, restore=False).settings["frames"] == 6


def test_a_small_planet_that_drifts_half_out_of_the_frame_has_no_rim():
    radii = np.hypot(*(np.indices((96, 200)) - np.array([48, 60])[:, None, None]))
    truth = (radii < 26) * (0.4 + 0.3 * dead_leaves(200, 3)[:96, :, 1]) + 0.02
    frames = [np.roll(x, 3 * n, 1)[:, :120] for n, x in enumerate(through_air(truth, 20))]
    image = deconv.combine(frames, reference=0, case="turbulence").image
    assert aligned_psnr(image, truth[:, :120], 12) > aligned_psnr(frames[0], truth[:, :120], 12) + 2
    assert image.max() < 1.15 * truth.max()


@pytest.fixture
def exposures(rng):
    sky, frames = np.pad(stars((130, 130), 30, 4) * 4000, 15), []
    for number, width in enumerate((3.0, 3.6, 4.2, 3.3, 3.9)):
        light = ndimage.convolve(sky, kernel_from_shape(f"moffat:{width},3"))
        light = ndimage.shift(ndimage.rotate(light, 47 * number, reshape=False), (number, -number))
        frames.append(
            rng.poisson((1 - 0.05 * number) * light.clip(0) + 200 + 30 * number).astype("f4")
        )
    frames[1][70:72] += 900
    frames[2][40, 90] = 50_000
    return sky, frames


def test_exposures_at_any_angle_keep_their_flux_and_lose_their_trails(cli, exposures):
    sky, frames = exposures
    for number, frame in enumerate(frames):
        fits.writeto(f"{number}.fits", frame, fits.Header({"EXPTIME": 30, "OBJECT": f"M{number}"}))
    cli(
        "combine",
        *(f"{n}.fits" for n in range(5)),
        "--reference",
        0,
        "--no-restore",
        "-o",
        "s.fits",
    )
    stack, header = fits.getdata("s.fits", header=True)
    assert (header["OBJECT"], header["NCOMBINE"], header["TOTALEXP"]) == ("M0", 5, 150)
    assert (stack - 200).sum() == pytest.approx(sky.sum(), rel=0.04)
    assert stack[ndimage.maximum_filter(sky, 25) == 0].max() < 290


def test_the_noise_of_the_reference_does_not_shift_the_sky_of_a_stack(rng):
    sky = np.pad(stars((130, 130), 30, 4) * 4000, 15)
    light = ndimage.convolve(sky, kernel_from_shape("moffat:3.5,3")) + 400
    errors = []
    for _ in range(6):
        frames = rng.poisson(light, (5, *light.shape)).astype("f4")
        stack = deconv.combine(frames, reference=0, restore=False).image
        errors.append(np.median(stack - light))
    assert np.abs(errors).mean() < 0.4  # of a noise of 20


def test_a_mosaic_comes_out_in_colour(cli, exposures):
    for number, frame in enumerate(exposures[1][:1] * 3):
        mosaic = np.roll(frame, 3 * number, 1) * np.tile([[0.7, 0.4], [1, 0.7]], (80, 80))
        fits.writeto(f"{number}.fits", mosaic, fits.Header({"BAYERPAT": "GBRG"}))
    cli("combine", "0.fits", "1.fits", "2.fits", "--no-restore", "-o", "s.fits")
    stack, header = fits.getdata("s.fits", header=True)
    np.testing.assert_allclose(np.median(stack, (1, 2)) / np.median(stack[0]), [1, 0.7, 0.4], 0.05)
    assert "BAYERPAT" not in header


def frames_of(name):
    sequence = FrameSequence([Path(name)], Wanted())
    return np.array([raster.pixels for _, raster in sequence.read(None)]), sequence.notes


def save_ser(frames, colour, bits, claimed=None, size=None):
    rows, columns = size or frames.shape[1:3]
    numbers = 0, colour, 0, columns, rows, bits, claimed or len(frames)
    header = struct.pack("<14s7i", b"LUCAM-RECORDER", *numbers).ljust(178, b"\0")
    Path("a.ser").write_bytes(header + frames.tobytes())


@pytest.mark.parametrize("order", ["<u2", ">u2"])
@pytest.mark.parametrize("bits", [12, 16])
def test_ser_in_either_byte_order(air, order, bits):
    frames = np.array(air[1][:3], "u2") * (2**bits // 256) + 3
    save_ser(frames.astype(order), 0, bits)
    assert np.array_equal(frames_of("a.ser")[0], frames << 16 - bits)


@pytest.mark.parametrize("order", ["<u2", ">u2"])
@pytest.mark.parametrize(("bits", "stated"), [(10, 16), (12, 16), (12, 12), (14, 16)])
def test_ser_with_its_bits_at_the_top_of_the_word(rng, order, bits, stated):
    frames = (rng.normal(0.4, 0.01, (3, 40, 40)) * 2**bits).astype("u2") << 16 - bits
    frames[1] = 0
    save_ser(frames.astype(order), 0, stated)
    assert np.array_equal(frames_of("a.ser")[0], frames)


def test_a_cut_off_ser_in_blue_first_order(burst):
    save_ser(np.array(burst[1])[..., ::-1], 101, 8, claimed=9)
    frames, notes = frames_of("a.ser")
    assert np.array_equal(frames, burst[1]) and "4 of its 9 frames" in notes[0]


def save_video(name, frames):
    with av.open(name, "w") as container:
        stream = container.add_stream("mpeg4", 25, height=len(frames[0]), width=frames[0].shape[1])
        stream.bit_rate = 10**7
        for frame in [*(av.VideoFrame.from_ndarray(x, "gray") for x in frames), None]:
            container.mux(stream.encode(frame))


def test_a_video_and_a_stack_give_their_frames(air):
    frames = np.array(air[1])
    save_video("a.avi", frames)
    tifffile.imwrite("a.tif", frames)
    fits.writeto("a.fits", frames)
    assert abs(frames_of("a.avi")[0] - frames.astype(float)).mean() < 3
    assert all(np.array_equal(frames_of(name)[0], frames) for name in ("a.tif", "a.fits"))
    Path("cut.avi").write_bytes(Path("a.avi").read_bytes()[: Path("a.avi").stat().st_size // 2])
    found, notes = frames_of("cut.avi")
    assert 5 < len(found) < 20 and "cut off" in notes[0]


def test_one_frame_is_just_deblurred(burst):
    frame = burst[1][0][:96, :96]
    assert np.array_equal(deconv.combine([frame]).image, deconv.deblur(frame).image)


def test_unusable_input_gets_one_line(cli, air):
    Path("empty").mkdir()
    save_ser(np.zeros((1, 8, 8), "u1"), 0, 8, size=(90_000, 90_000))
    save_video("real.avi", air[1])
    Path("list.mp4").write_text("ffconcat version 1.0\nfile real.avi\n")
    causes = {
        "empty": "no frames",
        "a.ser": "megapixels",
        "list.mp4": "damaged",
        "no.mp4": "no such",
    }
    for name, cause in causes.items():
        told = cli("combine", name, code=2).err
        assert cause in told and told.count("\n") == 1
    assert "choose from 0 to 23" in cli("combine", "real.avi", "--reference", 99, code=2).err
    with pytest.raises(deconv.InputError, match="no frames"):
        deconv.combine([])


def test_a_cancel_returns_a_picture(air):
    result = deconv.combine(air[1], callback=lambda progress: progress.stage == "stacking")
    assert result.status == "cancelled" and score(result.image, air[0]) > 15
