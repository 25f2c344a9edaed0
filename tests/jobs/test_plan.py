from pathlib import Path

from deconv.jobs.batch.plan import plan
from deconv.options import Options


def test_outputs_never_collide():
    Path("in").mkdir()
    for name in ("a.png", "a.jpg", "a.jpg.png", "b", ".hidden.png"):
        Path("in", name).write_bytes(b"\x89PNG\r\n\x1a\n")
    outputs = {item.name: item.output for item in plan(Path("in"), Path("out"), None, Options())[0]}
    assert outputs == {
        "a.jpg": "a.jpg.png",
        "a.jpg.png": "a.jpg_2.png",
        "a.png": "a.png",
        "b": "b.png",
    }
