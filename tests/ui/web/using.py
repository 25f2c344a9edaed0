"""What a person does on the page."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
from PIL import Image

from deconv.files.images import read_image
from tests.serving import BROWSER, asking


def _downloaded_by_firefox(page, button):
    """It does not tell of a download that a script has started, so its folder is watched."""
    folder = page.context.browser.downloads
    page.click(button)
    for _ in range(600):
        page.wait_for_timeout(100)
        if (
            len(files := [*folder.iterdir()]) == 1
            and files[0].suffix != ".part"
            and files[0].stat().st_size
        ):
            return Path(shutil.move(files[0], files[0].name))
    raise TimeoutError("nothing was downloaded")


def downloaded(page, button):
    if BROWSER == "firefox":
        return _downloaded_by_firefox(page, button)
    with page.expect_download() as download:
        page.click(button)
    download.value.save_as(name := download.value.suggested_filename)
    return Path(name)


def run_its_command_line(page, cli):
    """A real shell reads it."""
    line = r"""deconv() { printf '%s\0' "$@"; echo; }; """
    printed = subprocess.check_output(line + page.text_content("#commandLine"), shell=True)
    for command in printed.decode(errors="surrogateescape").splitlines():
        cli(*command.split("\0")[:-1])


def agrees_with_its_command_line(page, cli):
    ours = read_image(result := downloaded(page, "#save")).pixels
    result.unlink()
    run_its_command_line(page, cli)
    return np.array_equal(ours, read_image(result).pixels)


def on_screen(page, mode="L"):
    page.wait_for_timeout(400)
    return np.array(Image.open(io.BytesIO(page.locator("#view").screenshot())).convert(mode), int)


def control(page, name):
    """With its section opened."""
    field = page.locator(f"[name={name}]")
    if not field.is_visible():
        page.locator("details", has=field).locator("summary").click()
    return field


def enter(page, name, text, done=True):
    field = control(page, name)
    with asking(page, done):
        if field.evaluate("field => field.tagName") == "SELECT":
            field.select_option(text)
        else:
            field.clear()
            field.press_sequentially(text)
            field.press("Enter")


def remark(page, name):
    return page.locator(f"label:has([name={name}]) .remark")
