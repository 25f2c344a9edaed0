import io
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from PIL import Image

from deconv.jobs.batch import previews, report
from deconv.jobs.batch.ledger import Outcome, open_ledger
from deconv.jobs.batch.plan import Item
from deconv.jobs.batch.run import run_batch
from deconv.options import Options
from tests.jobs.test_batch import report as table
from tests.scenes import dead_leaves, shoot, to_bytes
from tests.serving import PROGRAM, launched, watched


def opened(content):
    return np.array(Image.open(io.BytesIO(content)).convert("L")) / 255


def test_the_part_that_changed_most_is_shown_at_full_size():
    before = np.tile(to_bytes(dead_leaves(300, 0)[..., 0]), (4, 5))
    after = before.copy()
    after[800:1056, 1100:1356] = 255 - after[800:1056, 1100:1356]
    shown = previews.of_result(before, after, None)
    assert opened(shown.before).shape == (256, 256)
    assert np.median(abs(opened(shown.before) + opened(shown.after) - 1)) < 0.02
    assert previews.of_result(before, before, None).after is None


def test_assessing_writes_only_the_report_and_leaves_results_alone():
    Path("in").mkdir()
    _, blurry = shoot(dead_leaves(530, 1), np.pad(np.ones((1, 9)) / 9, [(4, 4), (0, 0)]), 0.003)
    iio.imwrite("in/shaken.png", to_bytes(blurry))
    iio.imwrite("in/flat.png", np.full((40, 40), 99, "u1"))

    def run(options, **how):
        return run_batch(Path("in"), Path("out"), "deblur", options, jobs=1, **how)

    assert run(Options(), assess=True).verdicts["restorable"] == 1
    assert {x.name for x in Path("out").iterdir()} == {".deconv-batch", "report.csv", "report.html"}
    row = table()["shaken.png"]
    assert float(row["blur_width"]) == pytest.approx(9, abs=1) and float(row["expected_gain"]) > 2
    assert (table()["flat.png"]["verdict"], table()["flat.png"]["blur_width"]) == ("blank", "")
    with open_ledger(Path("out"), assessing=True) as ledger:
        before, after = map(opened, ledger.outcome("shaken.png").previews[:2])
    assert abs(np.diff(after)).max() > 2 * abs(np.diff(before)).max()

    known = Options(kernel=("disc:2",), prior="tv", iterations=2)
    assert run(known).done == 2 and run(Options(), assess=True).unchanged == 2
    assert run(known).unchanged == 2


def test_assessing_is_only_for_deblurring(cli):
    assert "--assess has no use" in cli("batch", ".", "out", "--assess", "--denoise", code=2).err


@pytest.mark.skipif(not PROGRAM, reason="there is no browser on the PATH")
def test_the_report_sorts_and_filters_and_names_stay_text():
    odd = '"><script>alert(1)</script>.png'
    outcomes = {
        "a.png": Outcome(verdict="restored", width=9, gain=2.5),
        "b.png": Outcome(verdict="unsolved", gain=0),
        "c.png": Outcome(verdict="restored", width=21, gain=10.5),
        odd: Outcome(error="<b>cut off"),
        "e.png": Outcome(verdict="sharp", width=0, gain=0),
    }
    rows = [(Item(name, Path(name), name), outcome) for name, outcome in outcomes.items()]
    report.write_page(path := Path("report.html").resolve(), rows, "", [odd])
    with launched() as browser, watched(browser, path.as_uri()) as context:
        (page := context.new_page()).goto(path.as_uri())

        def shown():
            return page.locator("article:not([hidden]) h2").all_text_contents()

        assert shown() == [*outcomes] and page.text_content(".failed") == "<b>cut off"
        page.select_option("[name=order]", label="highest gain")
        assert shown() == ["c.png", "a.png", "b.png", "e.png", odd]
        page.select_option("[name=order]", label="narrowest blur")
        assert shown() == ["e.png", "a.png", "c.png", "b.png", odd]
        page.select_option("[name=verdict]", "restored")
        assert shown() == ["a.png", "c.png"] and page.text_content("output") == "2 of 5"
        page.fill("[name=gain]", "3")
        assert shown() == ["c.png"]
        page.fill("[name=widest]", "20")
        assert not shown()
