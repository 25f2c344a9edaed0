"""Run benchmarks by name: python -m tests.benchmarks NAME... [--data FOLDER] [--device D]."""

import argparse
import inspect
from pathlib import Path

from tests.benchmarks import (
    common,
    frames,
    imaging,
    layers,
    learning,
    lenses,
    pairs,
    papers,
    peers,
    photographs,
    points,
    proposers,
    scale,
    science,
    trust,
    unseen,
    web,
)

BENCHMARKS = {
    name.removeprefix("bench_").replace("_", "-"): function
    for module in (
        unseen,
        trust,
        proposers,
        layers,
        lenses,
        frames,
        imaging,
        pairs,
        photographs,
        scale,
        web,
        science,
        points,
        papers,
        peers,
        learning,
    )
    for name, function in vars(module).items()
    if name.startswith("bench_")
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--device", default="auto", help="where the pictures are restored")
    given = parser.parse_args()
    common.use_device(given.device)
    for name in given.names:
        needs_data = bool(inspect.signature(BENCHMARKS[name]).parameters)
        if needs_data and not given.data:
            parser.error(f"{name} needs --data")
        print(f"\n{name}: {inspect.getdoc(BENCHMARKS[name])}", flush=True)
        BENCHMARKS[name](*[given.data] * needs_data)
