"""The page in a real browser."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from tests.benchmarks.common import fft_unit, table, timed
from tests.scenes import dead_leaves, photograph, shake

_FRAME_TIMES = """async () => {
  const view = document.getElementById("view"), start = performance.now();
  for (let n = 0; n < 60; n++) {
    const turn = { deltaY: n < 30 ? -40 : 40, clientX: 400, clientY: 300 };
    view.dispatchEvent(new WheelEvent("wheel", turn));
    await new Promise(requestAnimationFrame);
  }
  return (performance.now() - start) / 60000;
}"""


def bench_web():
    """A JPEG of 12 megapixels: the time from each action until the screen answers."""
    from tests.serving import browsing, launched, served

    shot = photograph(dead_leaves(1020, 0), shake(21))[1]
    with (
        tempfile.TemporaryDirectory() as folder,
        served() as address,
        launched() as browser,
        browsing(browser, address) as page,
    ):
        Image.fromarray(np.tile(shot, (3, 4, 1))).save(path := Path(folder, "a.jpg"), quality=92)

        def until_new(layer, action):
            last = page.get_attribute("#view", f"data-{layer}") or 0
            changed = f"#view[data-{layer}]:not([data-{layer}='{last}']):not([data-{layer}='0'])"
            # Playwright looks for a selector only twice a second, but for this at every frame.
            shows = "selector => document.querySelector(selector) !== null"
            return timed(lambda: (action(), page.wait_for_function(shows, arg=changed)))[1]

        def cancel():
            page.keyboard.press("Escape")
            page.wait_for_selector("#verdict:has-text('Cancelled')")

        times = {
            "The picture shows": until_new("before", lambda: page.set_input_files("#picker", path))
        }
        page.focus("#view")
        times["A cancel shows"] = timed(cancel)[1]
        page.click("summary:has-text('More settings')")
        page.fill("input[name=kernel]", "disc:3")
        until_new("preview", lambda: page.keyboard.press("Tab"))
        for moment, wait in (("at once after the last", 0), ("three seconds later", 3000)):
            page.wait_for_timeout(wait)
            times[f"A new strength shows, asked for {moment}"] = until_new(
                "preview", lambda: page.press("#strength", "ArrowRight")
            )
        cancel()
        page.wait_for_selector("#message:empty", state="attached")
        page.wait_for_timeout(10_000)
        times["One frame while zooming"] = page.evaluate(_FRAME_TIMES)
    unit = fft_unit()
    table(
        ["", "seconds", "FFT units"], ([k, f"{x:.2f}", round(x / unit)] for k, x in times.items())
    )
