"""The napari plugin's manifest. Its widgets are tested by .ci/napari."""

import ast
from pathlib import Path

from npe2 import PluginManifest

ROOT = Path(__file__).parents[1]


def test_the_manifest_is_valid_and_names_what_exists():
    contributions = PluginManifest.from_distribution("deconv-imaging").contributions
    assert len(contributions.widgets) == 3 and len(contributions.sample_data) == 1
    for command in contributions.commands:
        module, name = command.python_name.split(":")
        tree = ast.parse((ROOT / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8"))
        assert name in {getattr(node, "name", None) for node in tree.body}
