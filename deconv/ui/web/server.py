"""The local server: its routes, and starting and stopping it."""

import json
import os
import secrets
import shutil
import signal
import socket
import tempfile
import threading
import webbrowser
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from deconv.errors import InputError, one_line
from deconv.files.display import Tones, kernel_rgb
from deconv.files.formats import BY_SUFFIX
from deconv.files.video import SUFFIXES
from deconv.ui.web import drawing
from deconv.ui.web.form import SETTINGS, FieldError
from deconv.ui.web.guard import Guard
from deconv.ui.web.inputs import Inputs, legible
from deconv.ui.web.job import Job
from deconv.ui.web.tabs import Tabs

_LARGEST_REQUEST = 4_000_000  # bytes of JSON: hours of painting
_EVERYTHING = (0, 0, 1 << 30, 1 << 30)


def _numbers(request: Request, name: str) -> list[int]:
    return [int(n) for n in request.query_params.get(name, "").split(",") if n]


def _length(request: Request) -> int:
    """The server reads no more than a request states, so this can be checked beforehand."""
    if "content-length" not in request.headers or "transfer-encoding" in request.headers:
        raise InputError("the request does not state its length")
    return int(request.headers["content-length"])


async def _json(request: Request) -> Any:
    if _length(request) > _LARGEST_REQUEST:
        raise InputError("the request is too long: clear the painted part")
    return await request.json()


class _Routes:
    """Each is named as the page calls it. Those that compute are not async, and so get a thread."""

    def __init__(self, job: Job) -> None:
        self._job, self._inputs = job, job.inputs

    async def settings(self, _: Request) -> Response:
        each = {command: list(map(asdict, settings)) for command, settings in SETTINGS.items()}
        limits = {"megabytes": self._inputs.megabytes, "suffixes": [*BY_SUFFIX, *SUFFIXES, ".ser"]}
        return JSONResponse({"settings": each, **limits})

    async def state(self, request: Request) -> Response:
        if self._job.session and len(region := _numbers(request, "visible")) == 4:
            left, top, width, height = (max(0, n) for n in region)
            self._job.session.visible = left, top, max(1, width), max(1, height)
        return JSONResponse(self._job.state())

    async def upload(self, request: Request) -> Response:
        name, drop = request.query_params.get("name", ""), request.query_params.get("drop")
        self._inputs.check_room(name, _length(request))
        return JSONResponse(await self._inputs.store(name, drop, request.stream()))

    def sample(self, _: Request) -> Response:
        return JSONResponse(self._inputs.sample())

    def burst(self, request: Request) -> Response:
        return JSONResponse(self._inputs.burst(*_numbers(request, "file")))

    async def ask(self, request: Request) -> Response:
        await run_in_threadpool(self._job.ask, await _json(request))
        return JSONResponse(self._job.state())

    async def cancel(self, _: Request) -> Response:
        self._job.current.cancel()
        return JSONResponse(self._job.state())

    def picture(self, request: Request) -> Response:
        session, name = self._job.current, request.path_params["name"]
        raster, result, at = session.raster, session.result, _numbers(request, "plane")
        look = drawing.Look(Tones(0, 255))
        if name == "kernel" and session.drawn is not None:
            plane = kernel_rgb(session.drawn)
        elif name == "map" and session.mapped:
            plane = session.mapped.pixels
        elif raster:
            shown = replace(raster, pixels=result.image) if result and name == "after" else raster
            preview = session.after if name == "preview" else None
            plane = preview.pixels if preview else drawing.plane_of(shown, at)
            look = drawing.Look.of(raster, at, float(request.query_params.get("stretch", 0)))
            if preview and session.before:
                left, top, width, height = preview.covers
                under = session.before.pixels[top : top + height, left : left + width]
                look = look.with_room(under, plane)
            elif shown is not raster:
                look = look.with_room(*(drawing.channel_of(x, at) for x in (raster, shown)))
        else:
            raise InputError("there is no such picture yet")
        left, top, width, height = _numbers(request, "region") or _EVERYTHING
        step = max(_numbers(request, "step"), default=1)
        content, media_type = look.encoded(plane, (left, top, width, height), step)
        return Response(content, media_type=media_type)

    def download(self, request: Request) -> Response:
        if (what := request.path_params["name"]) == "mask":
            if not isinstance(mask := self._job.current.request.options.only, Path):
                raise InputError("nothing is painted")
            path, lost, tidy = mask, list[str](), None
        else:
            path, lost = self._job.saved(what, request.query_params.get("suffix", ""))
            tidy = BackgroundTask(shutil.rmtree, path.parent)
        name = legible(path.name)
        facts = json.dumps({"name": name, "warnings": [*map(self._job.told, lost)]})
        return FileResponse(path, headers={"X-Saved": facts}, filename=name, background=tidy)


def _application(tabs: Tabs, token: str) -> Starlette:
    def in_its_tab(endpoint: Callable[..., Any]) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            job = tabs[request.query_params.get("tab", "")]
            try:
                response = await run_in_threadpool(endpoint, _Routes(job), request)
                return response if isinstance(response, Response) else await response
            except Exception as error:
                field = error.field if isinstance(error, FieldError) else None
                return JSONResponse({"error": job.told(one_line(error)), "field": field}, 400)

        return answer

    table = {
        "GET /settings": _Routes.settings,
        "GET /state": _Routes.state,
        "GET /burst": _Routes.burst,
        "GET /picture/{name}": _Routes.picture,
        "GET /download/{name}": _Routes.download,
        "POST /upload": _Routes.upload,
        "POST /sample": _Routes.sample,
        "POST /ask": _Routes.ask,
        "POST /cancel": _Routes.cancel,
    }
    own = [
        Route(key.split()[1], in_its_tab(endpoint), methods=key.split()[:1])
        for key, endpoint in table.items()
    ]
    page = Mount("/", StaticFiles(directory=Path(__file__).with_name("page"), html=True))
    return Starlette(routes=[Mount(f"/{token}", routes=[*own, page])])


@contextmanager
def prepared(
    given: Path | None, port: int, megabytes: float
) -> Iterator[tuple[str, uvicorn.Server, socket.socket]]:
    """The page's address, the server, and its socket. Afterwards no temporary file is left."""
    with tempfile.TemporaryDirectory(prefix="deconv-", ignore_cleanup_errors=True) as folder:
        tabs, token = Tabs(Inputs(given, Path(folder), megabytes)), secrets.token_urlsafe(18)
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError:
            listener = socket.create_server(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        config = uvicorn.Config(
            Guard(_application(tabs, token), token, port),
            log_level="error",
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=1,
        )
        if tabs.inputs.entries:
            tabs[""].ask({"files": [0]})
        try:
            yield f"http://127.0.0.1:{port}/{token}/", uvicorn.Server(config), listener
        finally:
            listener.close()
            tabs.close()


def serve(given: Path | None, port: int, browser: bool, megabytes: float) -> None:
    # These would otherwise end the process at once, and leave the uploads behind.
    for ending in ("SIGTERM", "SIGHUP")[: 1 + (os.name == "posix")]:
        signal.signal(getattr(signal, ending), signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        prepared(given, port, megabytes) as (address, server, listener),
    ):
        print(f"{address}\nOpen this address in a browser. Ctrl-C stops.", flush=True)
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        server.run([listener])
