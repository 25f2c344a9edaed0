"""The page's server in a thread, and a browser to look at it."""

import shutil
import threading
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from deconv.web.server import prepared

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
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
def browsing(address, width=1280, height=800, **how):
    """Any error in the page, and any request to another address, fails the test."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        page, faults = browser.new_page(viewport={"width": width, "height": height}, **how), []
        page.set_default_timeout(180_000)
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith((address, "blob:")) or faults.append(r.url))
        page.goto(address)
        page.wait_for_selector("#limit:not(:empty)", state="attached")
        yield page
        browser.close()
        assert not faults


def finished(page):
    """Wait until the result of the newest request is on the screen."""
    page.wait_for_selector("#save:enabled")
    page.wait_for_selector("#running", state="hidden")
    page.wait_for_selector("#view[data-after]:not([data-after='0'])")


@contextmanager
def asking(page):
    """Around an action that starts new work."""
    with page.expect_response("**/ask"):
        yield
    with page.expect_response("**/state?*"):
        pass
    finished(page)
