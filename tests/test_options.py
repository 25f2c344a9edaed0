"""Options: declared once, and never ignored in silence."""

import inspect
import shlex

import numpy as np
import pytest

import deconv
from deconv.options import DECLARATIONS, IPALM, KNOWN, Options, in_panels, taken_by
from tests.scenes import shake, shoot

ARRAYS = {
    "blurry",
    "noisy",
    "sharp",
    "kernel",
    "channel_kernels",
    "mask",
    "callback",
    "ipalm",
    "out",
    "frames",
}
FOR_FILES = {*in_panels(KNOWN, IPALM), "mask", "max_megapixels", "series"} - {"depth"}


@pytest.mark.parametrize(
    ("function", "command"),
    [
        (deconv.deblur, "deblur"),
        (deconv.denoise, "denoise"),
        (deconv.estimate_kernel, "kernel"),
        (deconv.combine, "combine"),
    ],
)
def test_the_keywords_are_the_declared_options(function, command):
    given = {n: p.default for n, p in inspect.signature(function).parameters.items()}
    if command == "kernel":
        given["blind_method"] = given.pop("method")
    keywords = {name: default for name, default in given.items() if name not in ARRAYS}
    assert keywords == {name: getattr(Options, name) for name in set(taken_by(command)) - FOR_FILES}


def test_help_is_in_sentences_with_the_expert_flags_last(cli, monkeypatch):
    assert all(
        option.help[0].isupper() and option.help[-1] == "." for option in DECLARATIONS.values()
    )
    for command in ("", "kernel", "batch", "learn network", "deblur"):
        text = cli(*command.split(), "--help").out
        assert "bool" not in text
    assert text.index("─ Input") < text.index("─ Expert")


def test_flags_give_back_their_options(cli, monkeypatch):
    options = Options(size=9, region=(1, 2, 30, 40), channel_axis=None, inertia=True, linear=True)
    seen = []
    monkeypatch.setattr(
        "deconv.ui.cli.pictures._opened", lambda *given: seen.append(given[3]) or 1 / 0
    )
    cli("deblur", "a.png", *shlex.split(options.flags()), code=1)
    assert seen == [options]


@pytest.mark.parametrize(
    ("method", "unused"),
    [
        ({"prior": "tv"}, {"inertia": True}),
        ({"noise": "poisson", "iterations": 3}, {"sigma": 0.1, "inertia": True}),
        ({"method": "richardson-lucy"}, {"strength": 3, "sigma": 0.1, "noise": "gaussian"}),
        ({"method": "wiener"}, {"noise": "poisson", "iterations": 9, "inertia": True}),
    ],
)
def test_an_option_with_no_effect_is_named_and_not_reported_as_used(scene, method, unused):
    blurry = shoot(scene[:50, :50], shake(7), 0.01)[1]
    plain, result = (deconv.deblur(blurry, shake(7), **method, **more) for more in ({}, unused))
    assert {text.split()[0] for text in result.warnings} == {f"--{name}" for name in unused}
    assert np.array_equal(result.image, plain.image) and result.settings == plain.settings
    assert not plain.warnings


def test_options_for_kernel_files_are_named_with_a_shape(cli, scene):
    np.save("a.npy", scene[:30, :30])
    told = cli(
        "blur", "a.npy", "--kernel", "disc:2", "--kernel-oversampling", 2, "--centre-kernel"
    ).err
    assert "--kernel-oversampling has no effect" in told and "--centre-kernel has no" in told
