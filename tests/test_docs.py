"""The manual's examples run as they are written."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

from deconv import api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_and_links(cli, samples, page):
    text, namespace = page.read_text(), {}
    Path("sample_data").symlink_to(samples)
    for command in re.findall(r"^    deconv (.*)$", text, re.M):
        cli(*shlex.split(command))
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, namespace)
    for target in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / target).exists(), target


def test_docstring_examples():
    failed, attempted = doctest.testmod(api)
    assert attempted and not failed
