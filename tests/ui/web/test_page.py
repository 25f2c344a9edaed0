import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.scenes import kernel_error, shake, shoot, to_bytes
from tests.serving import asking, browsing, finished, served
from tests.ui.web.using import agrees_with_its_command_line, downloaded, enter, on_screen

DROP = """async ([kind, name, bytes]) => {
  const files = new DataTransfer();
  files.items.add(new File([new Uint8Array(bytes)], name));
  document.body.dispatchEvent(kind === "drop"
    ? new DragEvent(kind, { dataTransfer: files, bubbles: true })
    : Object.assign(new Event(kind, { bubbles: true }), { clipboardData: files }));
}"""


@pytest.fixture
def pair(scene):
    for name, picture in zip(
        ("sharp.png", "shot.png"), shoot(scene[:140, :140], shake(11, 2), 0.004), strict=True
    ):
        Image.fromarray(to_bytes(picture)).save(name)


def test_from_a_bad_file_to_a_download(browser, pair, cli):
    with served() as address, browsing(browser, address) as page:
        page.evaluate(DROP, ["paste", "<img src=x>.png", list(b"no picture")])
        page.wait_for_selector("#message:has-text('not an image')")
        assert page.locator("#message img, #file img").count() == 0
        with asking(page):
            page.evaluate(DROP, ["drop", "shot.png", list(Path("shot.png").read_bytes())])
        assert page.text_content("#verdict") == "Blur found and removed"
        assert page.is_visible("#kernel") and agrees_with_its_command_line(page, cli)
        page.click("#rivals summary")
        assert page.inner_text("#candidates [aria-pressed=true]").startswith("1. ")
        with asking(page):
            page.locator("#candidates button").last.click()
        with asking(page):
            page.locator("#strength").press("ArrowRight")
        command = page.text_content("#commandLine")
        assert "--candidate" in command and "--strength 1.19" in command
        assert "in use" in page.locator("#candidates button").last.inner_text()
        page.reload()
        finished(page)
        assert page.text_content("#commandLine") == command


def test_a_pair_the_keys_and_a_cancel(browser, pair, cli):
    with served() as address, browsing(browser, address) as page:
        page.set_input_files("#picker", ["shot.png", "sharp.png"])
        page.click("#cancel")
        page.wait_for_selector("#verdict:has-text('Cancelled')")
        with asking(page):
            page.select_option("#sharp", label="sharp.png")
        assert agrees_with_its_command_line(page, cli)
        assert page.text_content("#verdict") == "Kernel measured from the pair"
        assert page.is_visible("#sharpness polyline >> nth=1")
        assert re.fullmatch(r"(0\.\d+ ± 0\.\d+ (down|across)){2}", page.text_content("#figures"))
        kernel = np.array(Image.open(downloaded(page, "#saveKernel")), float)
        assert kernel_error(kernel / kernel.sum(), shake(11, 2)) < 0.05

        page.focus("#view")
        page.keyboard.press("1")
        page.keyboard.press("Space")
        shot, before = np.array(Image.open("shot.png")), on_screen(page)
        top, left = np.argwhere(before[40:-9, 9:-9] != before[40, 9]).min(0) + np.array([40, 9])
        shown = np.s_[top : top + 100, left : left + 100]
        assert abs(before[shown] - shot[:100, :100]).max() <= 1
        page.keyboard.press("Space")
        restored = np.array(Image.open("shot_deblurred.png"))
        assert abs(on_screen(page)[shown] - restored[:100, :100]).max() <= 1
        page.keyboard.press("+")
        page.keyboard.press("m")
        page.wait_for_selector("#left:has-text('Blur that was undone')")
        assert page.text_content("#zoom") == "150%"


@pytest.mark.parametrize("tool", ["box", "brush"])
def test_a_marked_part_alone_changes_also_in_a_narrow_dark_window(browser, pair, cli, tool):
    Path("folder").mkdir()
    shutil.copy("shot.png", "folder")
    with (
        served(Path("folder")) as address,
        browsing(browser, address, 400, color_scheme="dark") as page,
    ):
        enter(page, "kernel", "disc:2")
        page.click(f"#{tool}")
        page.locator("#view").scroll_into_view_if_needed()
        frame = page.locator("#view").bounding_box()
        x, y = frame["x"] + frame["width"] / 2, frame["y"] + frame["height"] / 2
        with asking(page):
            page.mouse.move(x - 70, y - 70)
            page.mouse.down()
            page.mouse.move(x + 70, y + 70, steps=5)
            page.mouse.up()
            if tool == "brush":
                page.click("#apply")
        if tool == "brush":
            red, _, blue = np.moveaxis(on_screen(page, "RGB"), -1, 0)
            assert (red - blue > 150).sum() > 200  # its outline stays
            page.click("summary:has-text('Command line')")
            downloaded(page, "#saveMask")
        assert agrees_with_its_command_line(page, cli)
        changed = np.array(Image.open("shot_deblurred.png")) != np.array(Image.open("shot.png"))
        assert changed[50:80, 50:80].any() and not changed[:15].any()
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
