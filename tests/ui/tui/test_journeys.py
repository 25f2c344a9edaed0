import asyncio
import csv
import re
import shlex
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from textual.widgets import Input

from deconv.jobs import pictures as jobs
from deconv.options import Options
from deconv.ui.tui.app import DeconvApp
from deconv.ui.tui.pixels import half_block_rows, kernel_pixels
from deconv.ui.tui.viewport import Viewport
from tests import views
from tests.scenes import kernel_error, shake, shoot, stars, through_air, to_bytes

NAME = "[red]a.png"


@pytest.fixture(autouse=True)
def _pictures(scene):
    Path("shots").mkdir()
    for name, image in zip(("sharp.png", NAME), shoot(scene, shake(11), 0.003), strict=True):
        Path("shots", name).write_bytes(iio.imwrite("<bytes>", to_bytes(image), extension=".png"))


class Person:
    def __init__(self, pilot):
        self.pilot, self.app, self.press = pilot, pilot.app, pilot.press

    @property
    def session(self):
        return self.app.workbench.session

    def screen(self):
        return "\n".join(strip.text for strip in self.app.screen._compositor.render_strips())

    async def until(self, condition):
        for _ in range(4000):
            if condition in self.screen() if isinstance(condition, str) else condition():
                return
            await asyncio.sleep(0.02)
        pytest.fail(f"waited for {condition} at\n{self.screen()}")

    async def answer(self, key, text):
        await self.press(key)
        await self.enter(text)

    async def enter(self, text, control=Input):
        await self.pilot.pause()
        field = self.app.screen.query_one(control)
        field.focus()
        field.value = text
        await self.pilot.pause()
        await self.press("enter")


def report(folder):
    return csv.DictReader(Path(folder, "report.csv").read_text("utf-8-sig").splitlines())


def travel(journey, path, size=(80, 24), **start):
    async def run():
        async with DeconvApp(Path(path), **start).run_test(size=size) as pilot:
            person = Person(pilot)
            await journey(person)
            await person.press("q")
        assert person.app.return_code == 0
        person.session.join(30)

    asyncio.run(run())


@pytest.mark.parametrize("columns", [80, 120, 130])
def test_the_footer_shows_its_last_key(columns):
    async def journey(person):
        await person.until("Quit")

    travel(journey, f"shots/{NAME}", (columns, 24), options=Options(kernel=("disc:2",)))


def test_browse_watch_pause_cancel_rerun_save_and_reload():
    async def watch(person):
        await person.until("PNG, 190×190")
        assert NAME in person.screen() and "▀" in person.screen()
        await person.press("enter")
        view = person.app.workbench.kernel
        await person.until(lambda: view.kernel is not None)
        first = view.kernel
        await person.until(lambda: not np.array_equal(view.kernel, first))
        await person.press("p")
        await person.until("paused")
        await person.press("c")
        await person.until("Cancelled")
        await person.answer("k", "kernel.npy")
        await person.until("Saved kernel.npy")

    travel(
        watch,
        "shots",
        options=Options(blind_method="ipalm-single-scale", size=11, ipalm_iterations=10**6),
    )
    assert np.load("kernel.npy").sum() == pytest.approx(1, abs=1e-4)

    async def reload(person):
        await person.until("Done.")
        np.testing.assert_allclose(person.session.kernel, np.load("kernel.npy"), atol=1e-3)
        first = person.session.result
        await person.press("r")
        await person.until(lambda: person.session.result is not first)

    travel(reload, f"shots/{NAME}", options=Options(kernel=("kernel.npy",)))


@pytest.mark.parametrize("sharp", [None, Path("shots/sharp.png")])
def test_a_change_reruns_only_the_restoring_and_the_command_line_agrees(cli, monkeypatch, sharp):
    commands = []

    async def journey(person):
        await person.until("Done.")
        assert "Prior: network" in person.screen() and NAME in person.screen()
        with monkeypatch.context() as patch:
            patch.delattr(jobs, "find_kernel")
            await person.enter("2,5", "#strength")
            await person.enter("0.8", "#amount")
            await person.answer("s", "saved.png")
            await person.until(Path("saved.png").exists)
        await person.press("l")
        commands.extend(person.app.screen.text.split(" && "))
        await person.press("escape")

    travel(journey, f"shots/{NAME}", sharp=sharp)
    for command in commands:
        cli(*shlex.split(command)[1:])
    assert "--strength 2.5" in commands[-1] and "--amount 0.8" in commands[-1]
    assert np.array_equal(
        iio.imread("saved.png"), iio.imread(Path("[red]a_deblurred.png").read_bytes())
    )


def test_the_chart_gets_its_mtf_and_a_command_line_that_measures_it(cli):
    shot = views.through_lens(views.chart_light(400, (320, 480)), (1.0, 1.4))
    iio.imwrite("chart.png", views.noisy(shot ** (1 / 2.2)))
    screens, commands = [], []

    async def journey(person):
        await person.until("Kernel measured from the chart")
        await person.until(lambda: person.screen().count("MTF50") == 2)  # a frame later
        screens.append(person.screen())
        commands.extend(person.session.command_line.split(" && "))
        await person.answer("s", "saved.png")
        await person.until("Saved")

    travel(journey, "chart.png", options=Options(prior="tv", iterations=3))
    printed, _ = (cli(*shlex.split(command)[1:]).out for command in commands)
    figures = re.findall(r"[\d.]+ ± [\d.]+ (?:down|across)", printed)
    assert len(figures) == 2 and all(f"MTF50 {figure}" in screens[0] for figure in figures)
    assert "a spot of" in screens[0] and "█▇" in screens[0]
    assert abs(iio.imread("saved.png") - iio.imread("chart_deblurred.png").astype(int)).max() <= 1


def test_a_result_that_was_given_back_is_not_called_restored():
    async def journey(person):
        await person.until("Left as it is")
        assert np.array_equal(person.session.result.image, iio.imread("shots/sharp.png"))

    travel(journey, "shots/sharp.png", options=Options(kernel=("motion:15,30",)))


def test_keys_restore_only_the_view_and_show_the_map():
    async def journey(person):
        await person.until("Done.")
        earlier = person.session.result
        await person.press("plus", "plus", "v")
        await person.until(lambda: person.session.result is not earlier and not person.session.busy)
        left, top, width, height = person.session.request.options.only
        changed = person.session.result.image != iio.imread(Path("shots", NAME).read_bytes())
        assert 0 < changed.sum() == changed[top : top + height, left : left + width].sum()
        assert f"--only {left},{top},{width},{height}" in person.session.request.command_line()
        await person.press("0", "m")
        await person.until(f"BLUR, up to {person.session.result.blur_map.max():.0f} px")
        await person.press("space")
        await person.until("BEFORE")

    travel(journey, f"shots/{NAME}", size=(120, 50))


def test_a_key_steps_through_the_candidates():
    async def journey(person):
        await person.until("Done.")
        for rank in (1, 2):
            earlier = person.session.result
            await person.press("n")
            await person.until(
                lambda r=earlier: person.session.result is not r and not person.session.busy
            )
            chosen = person.session.candidates[rank - 1]
            await person.until(chosen.source)
            assert kernel_error(person.session.result.kernel, chosen.kernel) < 1e-4
        assert "--candidate 2" in person.session.request.options.flags()

    travel(journey, f"shots/{NAME}")


def test_looking_around_and_estimating_from_the_view():
    async def journey(person):
        await person.until("Done.")
        await person.until("AFTER")
        await person.pilot.click("PictureView")
        await person.until("BEFORE")
        await person.press("space", "plus", "plus", "right")
        await person.until("AFTER   1:2")
        region = person.app.workbench.picture.viewport.region
        await person.press("e")
        await person.until(lambda: not person.session.busy)
        assert person.session.request.options.region == region
        await person.pilot.resize_terminal(150, 50)
        await person.press("question_mark")
        await person.until("believable kernel")
        await person.press("escape")
        assert person.app.workbench.kernel.size.height > 35

    travel(journey, f"shots/{NAME}")


def test_bad_input_is_a_message_and_the_result_is_kept():
    async def journey(person):
        await person.until("Done.")
        result = person.session.result
        await person.enter("much", "#strength")
        await person.until("must be a number above 0")
        await person.answer("s", "a.xyz")
        await person.until("unknown output format")
        await person.answer("s", f"shots/{NAME}")
        await person.until("is there already")
        await person.press("enter")
        await person.until("one of the inputs")
        person.app.screen.query_one("#source").value = "known again"
        await person.until("A kernel file")
        await person.enter("missing.txt")
        await person.until("missing.txt: there is no such file")
        assert person.session.result is result

    travel(journey, f"shots/{NAME}", options=Options(kernel=("disc:2",)))


def test_an_unreadable_file_then_another_then_a_pair_then_the_folder():
    async def journey(person):
        await person.until("this is not an image")
        Path("shots/bad.png").unlink()
        await person.press("o")
        await person.until("PNG, 190×190")
        await person.press("enter")
        await person.until("Done.")
        person.app.screen.query_one("#source").value = "pair"
        await person.until("Choose the sharp shot")
        await person.press("down", "enter")
        await person.until("Method: sabrina")
        await person.until("Kernel measured from the pair")
        await person.press("f", "up")
        await person.enter("all")
        await person.until("Applying one kernel to all: 2 done")
        assert [row["verdict"] for row in report("all")] == ["", "given back"]  # that one is sharp

    Path("shots/bad.png").write_text("words")
    travel(journey, "shots/bad.png")
    assert Path("all", NAME).exists() and Path("all/report.html").exists()


def test_kernel_pixels_are_square_and_unsmoothed():
    pixels = kernel_pixels(np.array([[0.0, 1], [0, 0]]), 7, 6)[..., 0]
    assert np.array_equal(pixels, np.kron([[0, 255], [0, 0]], np.ones((3, 3))))
    assert kernel_pixels(np.eye(151), 30, 30).max(1).min() == 255
    ((cell,),) = half_block_rows(np.array([[[1, 2, 3]], [[4, 5, 6]]], np.uint8))
    assert (cell.style.color.triplet, cell.style.bgcolor.triplet) == ((1, 2, 3), (4, 5, 6))


def test_zoom_reaches_single_pixels_and_pan_stays_inside():
    view = Viewport((4000, 3000), (40, 30))
    for _ in range(20):
        view.zoom(closer=True)
    assert view.region[2:] == (10, 8)
    view.pan(1e6, -1e6)
    assert view.region == (3990, 0, 10, 8)


def test_the_labels_say_when_photon_noise_was_taken(rng):
    sky = shoot(500 * stars((100, 100), 30, 0) + 10, shake(11), 0)[1]
    np.save("sky.npy", rng.poisson(sky).astype(float))
    np.save("psf.npy", shake(11))

    async def journey(person):
        await person.until("Prior: for photons")
        assert "Strength: 1 " in person.screen()

    travel(journey, "sky.npy", options=Options(kernel=("psf.npy",)))


def test_the_screen_the_command_line_and_the_folder_agree_on_separate_channels(cli, scene):
    Path("cells").mkdir()
    shots = [shoot(scene[:140, :140], shake(13, seed), 0.003)[1] for seed in (1, 3)]
    tifffile.imwrite(
        "cells/a.tif", to_bytes(np.stack(shots)), imagej=True, metadata={"axes": "CYX"}
    )

    async def journey(person):
        await person.until(lambda: person.session.result and not person.session.busy)
        await person.answer("s", "saved.tif")
        await person.until("Saved")
        await person.answer("f", "all")
        await person.until("Searching each picture: 1 done")
        assert [row["verdict"] for row in report("all")] == ["restored"]

    travel(journey, "cells/a.tif", options=Options(prior="tv"))
    cli("deblur", "cells/a.tif", "--prior", "tv", "--save-kernel", "k.tif")
    first, second = tifffile.imread("k.tif")
    assert kernel_error(first, shake(13, 1)) < 0.5 < kernel_error(second, shake(13, 1))
    for name in ("a_deblurred.tif", "all/a.tif"):
        assert abs(tifffile.imread(name) - tifffile.imread("saved.tif").astype(int)).max() <= 1


def test_frames_are_combined_on_the_screen_as_on_the_command_line(cli, scene):
    Path("moon").mkdir()
    for number, frame in enumerate(through_air(scene[:96, :96], 6)):
        iio.imwrite(f"moon/{number}.png", to_bytes(frame))

    async def journey(person):
        await person.until("Combined 4 frames")
        await person.answer("s", "saved.tif")
        await person.until("Saved")

    travel(journey, "moon", options=Options(case="turbulence"), combine=True)
    cli("combine", "moon", "--case", "turbulence", "-o", "same.tif")
    assert abs(tifffile.imread("same.tif") - tifffile.imread("saved.tif").astype(int)).max() <= 1
