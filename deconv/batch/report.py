"""A batch's report, as a table and as a page. File names stay text in both."""

import base64
import csv
import html
from collections.abc import Iterable, Sequence
from pathlib import Path

from deconv.batch.ledger import Outcome
from deconv.batch.plan import Item
from deconv.errors import printable

Row = tuple[Item, Outcome | None]
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>deconv batch</title>
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark; font: 15px/1.4 system-ui, sans-serif }
body { margin: 2rem auto; max-width: 72rem; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { border-bottom: 1px solid #8884; padding: .6rem; text-align: left; vertical-align: top }
td:first-child { overflow-wrap: anywhere; width: 20% }
img { max-width: 100% } td:last-child img { image-rendering: pixelated }
.failed { color: #d33 } .note { color: #b70 }
</style>
<h1>deconv batch</h1>
"""


def _status(outcome: Outcome | None) -> str:
    return "waiting" if outcome is None else "failed" if outcome.error else "done"


def _inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_table(path: Path, rows: Iterable[Row]) -> None:
    # The byte-order mark tells Excel that the names are UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file, quoting=csv.QUOTE_ALL)
        table.writerow(
            ["file", "status", "seconds", "kernel_extent", "warnings", "error", "output", "verdict"]
        )
        for item, outcome in rows:
            facts, status = outcome or Outcome(), _status(outcome)
            cells = [item.name, status, f"{facts.seconds:.2f}", facts.extent]
            cells += ["; ".join(facts.warnings), facts.error, item.output * (status == "done")]
            table.writerow(map(_inert, [*cells, facts.verdict]))


def _text(text: str) -> str:
    return html.escape(printable(text))


def _picture(content: bytes | None, label: str) -> str:
    if content is None:
        return "<td>"
    kind = "png" if content.startswith(b"\x89PNG") else "jpeg"
    address = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<td><img alt="{label}" src="{address}">'


def write_page(
    path: Path, rows: Iterable[Row], summary: str, passed_over: Sequence[str], *, pairs: bool
) -> None:
    labels = ("Blurry", "Sharp", "Kernel") if pairs else ("Before", "After", "Kernel")
    with path.open("w", encoding="utf-8") as file:
        file.write(
            f"{_PAGE}<p>{_text(summary)}</p>\n<table><tr><th>File<th>{'<th>'.join(labels)}\n"
        )
        for item, outcome in rows:
            facts, status = outcome or Outcome(), _status(outcome)
            detail = facts.error or f"{facts.seconds:.1f} s" + f", kernel {facts.extent}" * bool(
                facts.extent
            )
            file.write(f"<tr><td><b>{_text(item.name)}</b>")
            file.write(f'<div class="{status}">{facts.verdict or status}: {_text(detail)}</div>')
            file.writelines(f'<div class="note">{_text(note)}</div>' for note in facts.warnings)
            file.write("".join(map(_picture, facts.previews, labels)) + "\n")
        file.write("</table>\n")
        if passed_over:
            file.write(
                f"<p>Passed over, as they are no images: {_text(', '.join(passed_over))}</p>"
            )
        file.write("</html>\n")
