"""The page in a real browser, and the report of a batch."""

import csv
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageFilter

from deconv.jobs.batch import previews, report
from deconv.jobs.batch.ledger import Outcome
from deconv.jobs.batch.plan import Item
from deconv.jobs.batch.run import run_batch
from deconv.options import Options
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


def bench_assess(data):
    """Four shaken photographs and four ordinary ones: --assess beside the whole batch."""
    seconds, rows = {}, {}
    with tempfile.TemporaryDirectory() as name:
        (source := Path(name, "in")).mkdir()
        for kind in ("shaken", "cc0_more"):
            for path in sorted((data / kind).glob("*.jpg"))[14::6][:4]:
                shutil.copy(path, source)
        for way in ("assess", "batch"):
            started, out = os.times(), Path(name, way)
            run_batch(source, out, "deblur", Options(), jobs=1, assess=way == "assess")
            seconds[way] = os.times().children_user - started.children_user
            rows[way] = [*csv.DictReader((out / "report.csv").read_text("utf-8-sig").splitlines())]
    told = "verdict", "blur_width", "expected_gain", "seconds"
    table(
        ["", *(f"{way}: {', '.join(told)}" for way in rows)],
        (
            [pair[0]["file"], *(", ".join(row[name] for name in told) for row in pair)]
            for pair in zip(*rows.values(), strict=True)
        ),
    )
    print(f"{seconds['assess']:.0f} of {seconds['batch']:.0f} CPU seconds")


def bench_report(data):
    """The report of 2,000 restored photographs: its size, and the time until it answers."""
    from tests.serving import launched

    each = []
    for path in sorted((data / "cc0_more").glob("*.jpg"))[:20]:
        image = Image.open(path).convert("RGB")
        each.append([np.array(x) for x in (image.filter(ImageFilter.BoxBlur(2)), image)])

    def rows():
        for n in range(2000):  # no two alike, or the browser would decode each only once
            before, after = (x[n // 20 :, : 600 + n // 20][:400] for x in each[n % 20])
            shown = previews.of_result(before, after, shake(21, n))
            outcome = Outcome(previews=shown, verdict="restored", width=n % 37, gain=n % 11)
            yield Item(f"{n}.jpg", Path(), f"{n}.jpg"), outcome

    with tempfile.TemporaryDirectory() as folder, launched() as browser:
        report.write_page(path := Path(folder, "report.html"), rows(), "", [])
        page, drawn = browser.new_page(), "() => new Promise(requestAnimationFrame)"
        steps = {
            "The first pictures show": lambda: (
                page.goto(path.as_uri(), wait_until="commit"),
                page.wait_for_function("() => document.images[3]?.naturalWidth"),
            ),
            "Then all are read": lambda: page.wait_for_function(
                "() => document.querySelector('output').value"
            ),
            "Sorting": lambda: page.select_option("[name=order]", "most gain"),
            "Filtering": lambda: page.fill("[name=gain]", "9"),
        }
        times = {k: timed(lambda f=f: (f(), page.evaluate(drawn)))[1] for k, f in steps.items()}
        print(f"{path.stat().st_size / 1e6:.0f} MB")
    table(["", "seconds"], ([name, f"{x:.2f}"] for name, x in times.items()))
