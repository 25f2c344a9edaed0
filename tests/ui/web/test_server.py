import io
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote, urlsplit

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

from deconv.ui.web import tabs
from deconv.ui.web.inputs import Inputs
from tests.scenes import through_air, to_bytes
from tests.serving import served

QUICK = {"kernel": "disc:2", "prior": "tv", "iterations": "3"}


def call(address, route, body=None, **headers):
    parts = urlsplit(address)
    connection = HTTPConnection(parts.netloc)
    body = json.dumps(body) if isinstance(body, dict) else body
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request("GET" if body is None else "POST", parts.path + route, body, headers)
    response = connection.getresponse()
    content = response.read()
    connection.close()
    return response.status, json.loads(content) if "json" in response.getheader(
        "Content-Type", ""
    ) else content


def sent(address, path):
    return call(address, f"upload?name={quote(Path(path).name)}", Path(path).read_bytes())[1]


def done(address, **asked):
    status, answer = call(address, "ask", asked)
    assert status == 200, answer
    while (state := call(address, "state")[1])["busy"]:
        time.sleep(0.05)
    return state


def picture(address, route):
    return Image.open(io.BytesIO(call(address, f"picture/{route}")[1]))


@pytest.fixture
def address():
    with served(megabytes=1) as address:
        yield address


def test_only_the_page_itself_is_let_in(address):
    origin = address.rsplit("/", 2)[0]
    assert origin.startswith("http://127.0.0.1:")
    assert call(address, "state", Origin=origin)[0] == 200
    assert call(address, "state", Origin="http://other.test")[0] == 403
    assert call(address, "state", Host="other.test")[0] == 403
    assert {call(origin + path, "state")[0] for path in ("/", "/wrong/", "/%C3%A9/")} == {403}


def test_the_page_can_name_no_file_of_its_own(address, samples):
    number, secret = sent(address, samples / "blurry.png"), str(samples / "shake.csv")
    for asked in ({"files": [secret]}, {"files": [-1]}, {"files": [number], "kernel": secret}):
        assert "no such file" in call(address, "ask", asked)[1]["error"]
    assert (
        "no shape"
        in call(address, "ask", {"files": [0], "settings": {"kernel": secret}})[1]["error"]
    )
    files = dict.fromkeys(("mask", "model", "only"), secret)
    assert secret not in done(address, files=[0], settings=QUICK | files)["commandLine"]
    assert call(address, "../server.py")[0] == 404


def test_an_upload_cannot_send_the_reader_to_another_file(address):
    tifffile.imwrite("a.ome.tif", np.zeros((8, 8), "u1"))
    elsewhere = '"><UUID FileName="../other.tif">urn:uuid:1</UUID></TiffData>'
    xml = tifffile.tiffcomment("a.ome.tif").replace('PlaneCount="1"/>', f'PlaneCount="1{elsewhere}')
    tifffile.tiffcomment("a.ome.tif", xml)
    assert sent(address, "a.ome.tif")["error"].startswith("a.ome.tif: its planes are in a file")


def test_uploads_are_limited_stay_in_their_folder_and_go_at_the_end(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with served(megabytes=1) as address:
        status, answer = call(address, "upload?name=a.png", b"", Content_Length="1000001")
        assert status == 400 and "a.png: it is over the limit of 1 MB" in answer["error"]
        assert not list(tmp_path.glob("*/*"))
        call(address, "upload?name=../../up.png", b"x")
        (stored,) = tmp_path.rglob("*up.png")
        assert len(stored.relative_to(tmp_path).parts) == 3
    assert not list(tmp_path.iterdir())


def test_a_port_in_use_is_no_error():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        served(port=taken.getsockname()[1]) as address,
    ):
        assert urlsplit(address).port != taken.getsockname()[1] and call(address, "")[0] == 200


def test_a_bad_file_gets_the_command_lines_words(address, cli):
    Path("bad.png").write_text("no picture")
    state = done(address, files=[sent(address, "bad.png")])
    assert (
        state["failed"] and f"deconv: {state['message']}\n" == cli("deblur", "bad.png", code=2).err
    )


def test_many_requests_leave_only_the_newest_at_work(address, samples):
    numbers, threads = (
        [sent(address, samples / "blurry.png") for _ in range(2)],
        threading.active_count(),
    )
    for n in range(20):
        call(address, "ask", {"files": [numbers[n % 2]], "settings": {"kernel": "disc:2"}})
    assert (
        done(address, files=[0], settings=QUICK)["done"] and threading.active_count() < threads + 5
    )


def test_only_long_silent_tabs_are_forgotten(monkeypatch, tmp_path):
    each = tabs.Tabs(Inputs(None, tmp_path, 1))
    jobs = {name: each[name] for name in "abcd"}
    assert all(each[name] is job for name, job in jobs.items())
    monkeypatch.setattr(tabs, "_SILENT_SECONDS", -1)
    assert each["e"] and each["d"] is jobs["d"] and each["a"] is not jobs["a"]


def test_a_photograph_is_shown_upright_with_its_profile(address, colour_scene):
    profile, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif[274] = 6
    Image.fromarray(pixels := to_bytes(colour_scene[:100])).save(
        "a.png", icc_profile=profile, exif=exif
    )
    done(address, files=[sent(address, "a.png")], settings=QUICK)
    shown = picture(address, "before?region=10,20,30,40")
    assert shown.info["icc_profile"] == profile
    assert np.array_equal(shown, np.rot90(pixels, -1)[20:60, 10:40])
    assert picture(address, "after?step=2").size == (50, 90)
    assert (
        Image.open(io.BytesIO(call(address, "download/result")[1])).info["icc_profile"] == profile
    )


def test_a_stack_has_planes_and_a_stretch(address, scene):
    stack = (scene[:64, :64] * np.arange(1, 6)[:, None, None] * 200).astype("u2")
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    shown = done(address, files=[sent(address, "a.tif")], settings=QUICK)["picture"]
    assert shown["measurement"] and shown["axes"] == [{"name": "Depth", "length": 5}]
    first, last, lifted = (
        np.mean(picture(address, f"after?{query}"))
        for query in ("plane=0", "plane=4", "plane=0&stretch=0.6")
    )
    assert last > 3 * first and lifted > 2 * first


def test_frames_are_combined_as_on_the_command_line(address, cli, scene):
    names = [f"{n}.png" for n in range(6)]
    for name, frame in zip(names, through_air(scene[:96, :96], 6), strict=True):
        Image.fromarray(to_bytes(frame)).save(name)
    settings = {"restore": "no", "case": "turbulence"}
    state = done(address, files=[sent(address, name) for name in names], settings=settings)
    cli(*state["commandLine"].split()[1:])
    assert call(address, "download/result")[1] == Path("0_combined.png").read_bytes()


@pytest.mark.skipif(os.name != "posix", reason="it needs signals")
def test_the_command_prints_its_address_and_tidies_up(tmp_path):
    command = [sys.executable, "-m", "deconv", "web", "--no-browser"]
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert call(process.stdout.readline().strip(), "upload?name=a.png", b"x") == (200, 0)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 0 and not list(scratch.glob("deconv-*"))


def test_nothing_to_show_is_one_line(cli):
    assert "no such file" in cli("web", "missing.png", code=2).err
    assert "no images" in cli("web", ".", code=2).err


def test_the_package_imports_no_front_end():
    code = "import sys, deconv; deconv.deblur; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" in loaded and not {"starlette", "uvicorn", "qtpy", "napari"} & set(loaded)
