"""What each proposer of the blind search is worth and what it costs, by replaying searches."""

import gzip
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from deconv import models
from deconv.imaging.blind.proposal import WORTHWHILE
from deconv.imaging.blind.proposers import FINALIST_PROPOSERS, KERNEL_PROPOSERS
from deconv.imaging.blind.selection import assured_gain, standing
from deconv.training.searches import recorded
from deconv.training.table import parse_records, read_table
from deconv.training.whole_shots import WholeShot
from tests.benchmarks.common import read, table
from tests.scenes import to_bytes

CPU = torch.device("cpu")
SHIPPED_TABLE = Path(__file__).with_name("searches.jsonl.gz")
"""The searches that the scorer that ships was fitted to."""


def _load(kind, own=True):
    return models.load(kind, CPU)


def gain_on_crop(record, scorer, without=None):
    """Of the best kernel, if it looks worthwhile. Later proposers keep the start that they had."""
    each = [
        (scorer.score(x.features).gain, x.gain) for x in record.kernels if x.proposer != without
    ]
    expected, true = max(each, default=(0, 0))
    return true * (expected >= WORTHWHILE)


def gain_of_choice(record, scorer, without=None):
    """Over the whole picture, before the check. A search that ended early has no later rows."""
    standings = [(0, 0)]
    for row in record.finalists:
        if row.proposer != without:
            assured = assured_gain(scorer.rescore(row.whole, row.crops), row.share_at_stake)
            standings.append((standing(row.source, assured), row.gain * (assured > 0)))
    return max(standings)[1]


@torch.no_grad()
def worth(records, scorer):
    """For each proposer: the mean dB that are lost without it, and its share of the time."""
    seconds, rows = sum((Counter(record.seconds) for record in records), Counter()), {}
    for proposers, gain in (KERNEL_PROPOSERS, gain_on_crop), (FINALIST_PROPOSERS, gain_of_choice):
        usual = np.mean([gain(record, scorer) for record in records])
        for name in (proposer.name for proposer in proposers):
            left = np.mean([gain(record, scorer, name) for record in records])
            rows[name] = f"{usual - left:.2f}", f"{seconds[name] / seconds.total():.0%}"
    return rows


def _real_searches(data, path=Path("real-searches.jsonl")):
    """Of the real pairs in local/. They are recorded once, in the current folder."""
    for blurry in sorted((data / "local").glob("video*_blurry.webp"))[len(read_table(path)) :]:
        shot, truth = read(blurry), read(blurry.with_name(blurry.name.replace("blurry", "sharp")))
        planes = (np.moveaxis(x, -1, 0) for x in (to_bytes(shot), truth))
        record = recorded(WholeShot(*planes, blurry.stem, "street"), _load, CPU)
        with path.open("a", encoding="utf-8") as file:
            file.write(record.line())
    return read_table(path)


def bench_proposers(data):
    """A kernel proposer's worth is on the scored crop, and the others' on the whole picture."""
    with gzip.open(SHIPPED_TABLE, "rt", encoding="utf-8") as lines:
        tables = parse_records(lines), _real_searches(data)
    simulated, real = (worth(records, _load("scorer")[1]) for records in tables)
    header = ["proposer", "simulated: worth, dB", "time", "real streets: worth, dB", "time"]
    table(header, ([name, *simulated[name], *real[name]] for name in simulated))
