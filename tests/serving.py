"""The page's server in a thread, and a browser to look at it."""

import os
import shutil
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from deconv.ui.web.server import prepared

_PROGRAMS = {
    "chromium": ("chromium", "chromium-browser", "chrome"),
    "firefox": ("firefox-esr", "firefox"),
}
BROWSER = os.environ.get("DECONV_BROWSER", "chromium")
PROGRAM = next(filter(None, map(shutil.which, _PROGRAMS[BROWSER])), None)
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def served(given=None, port=0, megabytes=50):
    with prepared(given, port, megabytes) as (address, server, listener):
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def launched():
    """An ordinary Firefox is driven through WebDriver BiDi."""
    how = {"channel": "moz-firefox"} if BROWSER == "firefox" else {"args": _OFFLINE}
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright[BROWSER].launch(executable_path=PROGRAM, downloads_path=folder, **how)
        browser.downloads = Path(folder)
        yield browser
        browser.close()


@contextmanager
def watched(browser, address, width=1280, height=800, **how):
    """Any error in the page, and any request to another address, fails the test."""
    faults, own = [], (address, "blob:", "data:")
    with browser.new_context(viewport={"width": width, "height": height}, **how) as context:
        context.set_default_timeout(120_000)
        context.on("weberror", lambda each: faults.append(str(each.error)))
        context.on("request", lambda r: r.url.startswith(own) or faults.append(r.url))
        yield context
    # Firefox also tells of the style that a screenshot tries to add to the page.
    faults = [x for x in faults if "blocked an inline style" not in x]
    assert not faults, faults


def new_tab(context, address):
    (page := context.new_page()).goto(address)
    page.wait_for_selector("#limit:not(:empty)", state="attached")
    return page


@contextmanager
def browsing(browser, address, *size, **how):
    with watched(browser, address, *size, **how) as context:
        yield new_tab(context, address)


def finished(page):
    """Wait until the result of the newest request is on the screen."""
    page.wait_for_function("""() => !document.getElementById("save").disabled
        && document.getElementById("running").hidden
        && document.getElementById("view").dataset.after > 0""")


@contextmanager
def asking(page, done=True):
    """Around an action that starts new work."""
    with page.expect_response("**/ask?*"):
        yield
    with page.expect_response("**/state?*"):
        pass
    if done:
        finished(page)
