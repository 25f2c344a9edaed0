"""With several tabs, files and settings, the page shows what it uses, and uses what it shows."""

import os
import shutil
import sys
from pathlib import Path

import av
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from deconv.imaging.results import KernelResult
from deconv.jobs import pictures as jobs
from deconv.progress import Progress, Status
from tests.scenes import through_air, to_bytes
from tests.serving import BROWSER, asking, browsing, finished, new_tab, served
from tests.ui.web.using import (
    agrees_with_its_command_line,
    control,
    downloaded,
    enter,
    on_screen,
    remark,
    run_its_command_line,
)

only_in_chromium = pytest.mark.skipif(
    BROWSER != "chromium", reason="BiDi has no touches or folders"
)


def save(name, image):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(to_bytes(image)).save(name)
    return name


@pytest.fixture(autouse=True)
def _quick_search(monkeypatch):
    """A disc is found at once. With refocus, the search goes on until it is cancelled."""

    def find_kernel(raster, sharp, options, callback):
        while options.refocus and not callback(Progress(kernel=np.eye(5) / 5)):
            pass
        return KernelResult(
            kernel=np.ones((3, 3)) / 9,
            status=Status.CONVERGED,
            settings={"method": "auto"},
            verdict="solved",
            warnings=("mark a part with --only, or use --force to apply the best one",),
        )

    monkeypatch.setattr(jobs, "find_kernel", find_kernel)


def opened(page, *names):
    with asking(page):
        page.set_input_files("#picker", names)


def chosen(page, label):
    with asking(page):
        page.select_option("#file", label=label)


def ticked(page):
    return [x.strip() for x in page.locator("#frames label:has(:checked)").all_text_contents()]


def test_each_tab_has_its_own_picture_and_space_flips_after_a_download(browser, scene):
    with served() as address, browsing(browser, address) as first:
        opened(first, save("a.png", scene[:40, :60]))
        shown, downloads = on_screen(first), []
        opened(second := new_tab(first.context, address), save("b.png", scene[99:149, 99:129]))
        assert Image.open(downloaded(second, "#save")).size == (30, 50)
        first.bring_to_front()
        assert np.array_equal(on_screen(first), shown)
        first.reload()
        finished(first)
        result = downloaded(first, "#save")
        assert (result.name, Image.open(result).size) == ("a_deblurred.png", (60, 40))
        first.on("download", lambda download: downloads.append(download))
        first.keyboard.press("Space")
        first.wait_for_selector("#right", state="hidden")
        assert not np.array_equal(on_screen(first), shown) and not downloads


def test_combine_takes_the_pictures_own_burst(browser, scene):
    for letter, part in (("a", scene[:72, :72]), ("b", scene[120:192, 120:192])):
        for n, frame in enumerate(through_air(part, 3)):
            save(f"shoot/{letter}{n}.png", frame)
    save("shoot/a1_kernel.png", np.eye(9))
    with served(Path("shoot")) as address, browsing(browser, address) as page:
        names = "c0.png", "c1.png", "c1_deblurred.png"
        opened(page, *(shutil.copy("shoot/a0.png", name) for name in names))
        chosen(page, "a1.png")
        page.reload()
        finished(page)
        with asking(page, done=False):
            page.click("#combine")
        assert ticked(page) == ["a0.png", "a1.png", "a2.png"]
        with asking(page, done=False):
            page.click("#frames label:has-text('a0.png')")
        page.reload()
        page.wait_for_selector("#frames :checked")
        assert ticked(page) == ["a1.png", "a2.png"]
        assert page.text_content("#commandLine") == "deconv combine shoot/a1.png shoot/a2.png"
        chosen(page, "c1.png")
        with asking(page, done=False):
            page.click("#combine")
        assert page.text_content("#commandLine") == "deconv combine c1.png c0.png"


def test_combined_fits_files_are_what_the_command_writes(browser, cli, scene):
    names = [f"{n}.fits" for n in range(3)]
    for name, frame in zip(names, through_air(scene[:72, :72], 3), strict=True):
        fits.writeto(name, frame.astype("f4"), fits.Header({"OBJECT": "Moon"}))
    with served() as address, browsing(browser, address) as page:
        opened(page, *names)
        with asking(page, done=False):
            page.click("#combine")
        enter(page, "restore", "no", done=False)
        enter(page, "case", "turbulence")
        ours = downloaded(page, "#save").rename("ours.fits")
        run_its_command_line(page, cli)
    assert fits.getval(ours, "OBJECT") == "Moon"
    assert fits.FITSDiff(ours, "0_combined.fits").identical


def test_optics_have_fields_and_the_display_suits_their_result(browser, samples):
    with served(samples / "filaments.tif") as address, browsing(browser, address) as page:
        enter(page, "iterations", "12", done=False)
        enter(page, "wavelength", "520", done=False)
        assert "no microscope is chosen" in remark(page, "wavelength").inner_text()
        enter(page, "microscope", "widefield", done=False)
        assert "“Aperture (NA)” is empty" in remark(page, "wavelength").inner_text()
        assert "under “Microscope optics”" in remark(page, "microscope").inner_text()
        enter(page, "aperture", "1,4")
        assert "--kernel widefield:1.4,520" in page.text_content("#commandLine")
        page.click("#split", position={"x": 1, "y": 8})
        after = on_screen(page)[50:-50, 200:-200]
        assert after.max() > 150 and (after == 255).sum() < 0.05 * (after > 60).sum()
        page.click("#stretch", position={"x": 60, "y": 8})
        page.wait_for_timeout(600)
        assert on_screen(page)[50:-50, 200:-200].max() < after.max() / 2


def test_a_click_on_its_track_moves_a_slider(browser, scene):
    with (
        served(Path(save("a.png", scene[:40, :40]))) as address,
        browsing(browser, address) as page,
    ):
        finished(page)
        with asking(page):
            page.click("#strength", position={"x": 2, "y": 8}, delay=600)
        with asking(page):
            page.click("#amount")
        enter(page, "blind_method", "lens")
        flags = "--blind-method lens --strength 0.25 --amount 0.5"
        assert set(flags.split()) < set(page.text_content("#commandLine").split())


@only_in_chromium
def test_a_finger_drags_the_strength_and_an_error_shows_where_it_is_made(browser, scene):
    phone = {"has_touch": True, "is_mobile": True}
    with (
        served(Path(save("a.png", scene[:40, :40]))) as address,
        browsing(browser, address, 390, 700, **phone) as page,
    ):
        finished(page)
        page.locator("#strength").scroll_into_view_if_needed()
        box, tools = page.locator("#strength").bounding_box(), page.context.new_cdp_session(page)
        with asking(page):
            for kind, share in (("Start", 0.5), ("Move", 0.7), ("Move", 0.99), ("End", None)):
                at = {
                    "x": box["x"] + box["width"] * (share or 0),
                    "y": box["y"] + box["height"] / 2,
                }
                touch = {"type": f"touch{kind}", "touchPoints": [at] * bool(share)}
                tools.send("Input.dispatchTouchEvent", touch)
                page.wait_for_timeout(200)
        assert "--strength 4" in page.text_content("#commandLine")
        enter(page, "ipalm_theta", "much")
        assert remark(page, "ipalm_theta").inner_text().startswith("Not used: write “Ipalm theta”")
        assert 0 < remark(page, "ipalm_theta").bounding_box()["y"] < 690


def test_nothing_unfinished_is_called_done_or_saved(browser, scene):
    with (
        served(Path(save("a.png", scene[:40, :40]))) as address,
        browsing(browser, address) as page,
    ):
        finished(page)
        assert "with “Brush” or “Box”, or use “Force” to" in page.text_content("#message")
        with asking(page, done=False):
            page.click("#refocus")
        page.click("#cancel")
        page.wait_for_selector("#verdict:has-text('Cancelled')")
        assert page.is_disabled("#saveKernel") and page.is_hidden("#kernel")
        with asking(page):
            page.click("#refocus")
        assert page.text_content("#verdict") == "Blur found and removed"
        kernel = np.array(Image.open(downloaded(page, "#saveKernel")))
        assert kernel.shape == (3, 3) and kernel.min() == kernel.max()


@only_in_chromium
def test_a_dropped_folder_gives_its_pictures(browser, cli, scene):
    names = ["trip/day 1/a.png", "trip/day 2/a.png"]
    for n, name in enumerate([*names, "trip/.hidden/b.png"]):
        save(name, scene[40 * n :, :40][:40])
    Path("trip/notes.txt").write_text("no picture")
    with served() as address, browsing(browser, address) as page:
        tools = page.context.new_cdp_session(page)
        data = {"items": [], "files": [str(Path("trip").resolve())], "dragOperationsMask": 1}
        with asking(page):
            for kind in ("dragEnter", "dragOver", "drop"):
                tools.send(
                    "Input.dispatchDragEvent", {"type": kind, "x": 300, "y": 300, "data": data}
                )
        assert page.locator("#file :enabled").all_text_contents() == names
        chosen(page, names[1])
        enter(page, "kernel", "disc:2")
        assert agrees_with_its_command_line(page, cli) and page.is_hidden("#error")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_odd_names_are_whole_and_their_commands_run(browser, cli, scene):
    given = {"café.png": os.fsdecode(b"caf\xe9.png"), "x/a.png": "x/a.png", "y/a.png": "y/a.png"}
    sent = ["12:30 it's late.png", "-" + "long" * 30 + ".png"]
    for n, name in enumerate([*(f"in/{name}" for name in given.values()), *sent]):
        save(name, scene[30 * n :, :40][:40])
    with served(Path("in")) as address, browsing(browser, address) as page:
        opened(page, *sent)
        enter(page, "kernel", "disc:2")
        assert page.locator("#file :enabled").all_text_contents() == [*given, *sent]
        for label in ("café.png", "y/a.png", *sent):
            chosen(page, label)
            ours = np.array(Image.open(result := downloaded(page, "#save")))
            assert ":" in label or result.name == f"{Path(label).stem}_deblurred.png"
            result.unlink()
            run_its_command_line(page, cli)
            (theirs,) = Path().glob("*_deblurred.png")
            assert np.array_equal(ours, Image.open(theirs))
            theirs.unlink()


@only_in_chromium
def test_a_chosen_folder_gives_its_video_as_one_still(browser, scene):
    Path("clips").mkdir()
    with av.open("clips/a.mkv", "w") as clip:
        stream = clip.add_stream("ffv1", 25, width=64, height=64)
        for frame in through_air(scene[:64, :64], 2):
            clip.mux(stream.encode(av.VideoFrame.from_ndarray(to_bytes(frame), "gray")))
        clip.mux(stream.encode())
    with served() as address, browsing(browser, address) as page:
        with asking(page, done=False):
            page.set_input_files("#folderPicker", "clips")
        assert page.text_content("#commandLine") == "deconv combine clips/a.mkv"
        assert "one still picture" in page.inner_text("#video") and page.is_visible("#video")


def test_settings_stay_and_a_field_says_when_it_is_not_used(browser, scene):
    save("k.png", ndimage.gaussian_filter(np.pad([[4.0]], 3), 1))
    with served() as address, browsing(browser, address) as page:
        opened(page, save("a.png", scene[:40, :40]), save("b.png", scene[40:80, :40]))
        with page.expect_file_chooser() as chooser:
            page.select_option("#kernelFile", "new")
        with asking(page):
            chooser.value.set_files("k.png")
        enter(page, "prior", "tv")
        enter(page, "kernel", "disc:2")
        enter(page, "size", "9")
        enter(page, "sigma", "-1")
        assert remark(page, "kernel").inner_text() == "Not used: a kernel file is chosen"
        assert remark(page, "size").inner_text() == "Not used: the kernel is given"
        assert remark(page, "sigma").inner_text().startswith("Not used: sigma must be 0 or more")
        chosen(page, "b.png")
        assert page.text_content("#commandLine") == "deconv deblur b.png --kernel k.png --prior tv"
        assert page.text_content("#kernelFile :checked") == "k.png"
        assert [control(page, name).input_value() for name in ("prior", "sigma")] == ["tv", ""]
        with asking(page):
            page.select_option("#kernelFile", "")
        assert "disc:2" in page.text_content("#commandLine") and not remark(page, "kernel").count()
