"""A batch's report, as a table and as a page. File names stay text in both."""

import base64
import csv
import hashlib
import html
from collections.abc import Iterable, Sequence
from pathlib import Path

from deconv.errors import printable
from deconv.jobs.batch.ledger import Outcome
from deconv.jobs.batch.plan import Item

Row = tuple[Item, Outcome | None]
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>deconv batch</title>
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{hash}'">
<style>{style}</style>
<h1>deconv batch</h1>
<p>{summary}</p>
<form inert autocomplete="off">
<label>Sort by <select name="order">
<option value="name">name<option value="verdict">verdict
<option value="most gain">highest gain<option value="least gain">lowest gain
<option value="most width">widest blur<option value="least width">narrowest blur
</select></label>
<label>Verdict <select name="verdict"><option value="">any</select></label>
<label>Gain from <input name="gain" type="number" step="any"> dB</label>
<span><label>Blur from <input name="narrowest" type="number" step="any"></label>
<label>to <input name="widest" type="number" step="any"> px</label></span>
<label>Name <input name="name" type="search"></label>
<output name="count"></output>
</form>
<main>
"""
_ASSESSED = (
    "No result was written. These are estimates from a quick search in one part of each picture, "
    "and a batch without --assess searches further."
)


def _status(outcome: Outcome | None) -> str:
    return "waiting" if outcome is None else "failed" if outcome.error else "done"


def _figure(number: float | None) -> str:
    return "" if number is None else f"{number:.1f}"


def _inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_table(path: Path, rows: Iterable[Row]) -> None:
    # The byte-order mark tells Excel that the names are UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file, quoting=csv.QUOTE_ALL)
        table.writerow(
            [
                "file",
                "status",
                "seconds",
                "kernel_extent",
                "warnings",
                "error",
                "output",
                "verdict",
                "blur_width",
                "expected_gain",
            ]
        )
        for item, outcome in rows:
            facts, status = outcome or Outcome(), _status(outcome)
            cells = [item.name, status, f"{facts.seconds:.2f}", facts.extent]
            cells += ["; ".join(facts.warnings), facts.error, item.output * (status == "done")]
            figures = map(_figure, (facts.width, facts.gain))
            table.writerow([*map(_inert, [*cells, facts.verdict]), *figures])


def _text(text: str) -> str:
    return html.escape(printable(text))


def _picture(content: bytes | None, role: str, label: str) -> str:
    if content is None:
        return f'<figure class="{role}"></figure>'
    kind = "png" if content.startswith(b"\x89PNG") else "jpeg"
    address = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    image = f'<img alt="" loading="lazy" src="{address}">'
    return f'<figure class="{role}">{image}<figcaption>{label}</figcaption></figure>'


def _article(item: Item, outcome: Outcome | None, pairs: bool) -> str:
    facts, status = outcome or Outcome(), _status(outcome)
    verdict, width, gain = _text(facts.verdict or status), *map(_figure, (facts.width, facts.gain))
    listed = {
        "Verdict": verdict,
        "Blur width": width and f"{width} px",
        "Expected gain": gain and f"{gain} dB",
        "Time": f"{facts.seconds:.1f} s" * (status == "done"),
    }
    before, after, kernel, whole = facts.previews
    labels = ("Blurry", "Sharp") if pairs else ("Before" if after else "Left as it is", "After")
    return "".join(
        [
            f'<article data-verdict="{verdict}" data-width="{width}" data-gain="{gain}">',
            f"<div><h2>{_text(item.name)}</h2><dl>",
            *(f"<dt>{name}<dd>{value}" for name, value in listed.items() if value),
            "</dl>",
            f'<p class="failed">{_text(facts.error)}</p>' * bool(facts.error),
            *(f'<p class="note">{_text(note)}</p>' for note in facts.warnings),
            "</div>",
            _picture(whole, "whole", "The part shown"),
            _picture(kernel, "kernel", f"Kernel, {_text(facts.extent)}"),
            _picture(before, "before", f"{labels[0]}, at full size"),
            _picture(after, "after", labels[1]),
            "</article>\n",
        ]
    )


def write_page(
    path: Path,
    rows: Iterable[Row],
    summary: str,
    passed_over: Sequence[str],
    *,
    pairs: bool = False,
    assessed: bool = False,
) -> None:
    style, script = (
        (Path(__file__).with_name("page") / name).read_text("utf-8")
        for name in ("report.css", "report.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    summary += f". {_ASSESSED}" * assessed
    with path.open("w", encoding="utf-8") as file:
        file.write(_HEAD.format(hash=digest, style=style, summary=_text(summary)))
        file.writelines(_article(*row, pairs) for row in rows)
        file.write("</main>\n")
        if passed_over:
            file.write(
                f"<p>Passed over, as they are no images: {_text(', '.join(passed_over))}</p>"
            )
        file.write(f"<script>{script}</script></html>\n")
