"""Simulated shots of the test scenes, which nothing is trained or tuned on, and labels by eye."""

import csv
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.simulate.camera import Camera
from deconv.training.pictures import unseen_files
from tests.benchmarks.common import gain, read, table
from tests.scenes import photograph, shake

_SIDE = 420


def unseen_scenes(data):
    """The middle of each, in colour."""
    for path in unseen_files(data):
        scene = np.atleast_3d(read(path)) * np.ones(3)
        top, left = (max(0, n - _SIDE) // 2 for n in scene.shape[:2])
        yield scene[top : top + _SIDE, left : left + _SIDE]


def summary(name, gains):
    gains = np.array(gains)
    figures = (f"{x:.1f}" for x in (gains.mean(), np.median(gains), gains.min()))
    return [name, *figures, int((gains > 1).sum()), int((gains < -0.5).sum())]


SUMMARY = ["", "mean gain, dB", "median", "worst", "gain over 1 dB", "lose over 0.5 dB"]


def bench_unseen(data):
    """Every test scene through a random camera: shaken by 15 to 35 px or defocused, and sharp."""
    known, blind, untouched = [], [], []
    for n, scene in enumerate(unseen_scenes(data)):
        kernel = shake((15, 25, 35)[n % 4], n) if n % 4 < 3 else kernel_from_shape("disc:4.5")
        camera = Camera.random(np.random.default_rng(n))
        truth, shot = photograph(scene, kernel, camera, n)
        known.append(gain(deconv.deblur(shot, kernel).image, shot, truth))
        blind.append(gain(deconv.deblur(shot).image, shot, truth))
        sharp = photograph(scene, np.pad([[1.0]], 1), camera, n)[1]
        untouched.append(np.array_equal(deconv.deblur(sharp).image, sharp))
    table(SUMMARY, [summary("known kernel", known), summary("blind", blind)])
    print(f"{sum(untouched)} of {len(untouched)} sharp shots are left exactly as they are")


def bench_labels():
    """The count of the labels in labels.csv, for each commit that they describe."""
    with Path(__file__).with_name("labels.csv").open() as file:
        counts = Counter(
            (row["commit"], row["picture"].split("/")[0], row["label"], row["labelled"])
            for row in csv.DictReader(file)
        )
    header = ["commit", "folder", "label", "labelled", "pictures"]
    table(header, ([*key, count] for key, count in sorted(counts.items())))


def bench_check(data):
    """Every other test scene, restored with and without the check of the result."""
    gains = {}
    for n, scene in enumerate(islice(unseen_scenes(data), 0, None, 2)):
        kernel = shake((15, 25)[n % 3], n) if n % 3 < 2 else kernel_from_shape("disc:4.5")
        camera, steady = Camera.random(np.random.default_rng(n)), np.pad([[1.0]], len(kernel) // 2)
        (truth, shot), sharp = (
            photograph(scene, kernel, camera, n),
            photograph(scene, steady, camera, n)[1],
        )
        half = np.where(np.arange(shot.shape[1])[:, None] < shot.shape[1] // 2, shot, sharp)
        cases = {
            "its true kernel": (shot, kernel),
            "another's kernel": (shot, shake(21, n + 100)),
            "sharp in one half": (half, kernel),
            "sharp": (sharp, kernel),
        }
        for name, (picture, given) in cases.items():
            result = deconv.deblur(picture, given)
            forced = (
                deconv.deblur(picture, given, force=True)
                if "given_back" in result.settings
                else result
            )
            gains.setdefault(name, []).append(
                [gain(x.image, picture, truth) for x in (forced, result)]
            )
    header = (
        "a shot that is given",
        "mean gain unchecked, dB",
        "checked",
        "worst unchecked",
        "checked",
    )
    table(
        header,
        ([name, *np.mean(x, 0).round(1), *np.min(x, 0).round(1)] for name, x in gains.items()),
    )
