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
from deconv.web import drawing
from deconv.web.guard import Guard
from deconv.web.inputs import Inputs
from deconv.web.job import SETTINGS, Job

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
        return JSONResponse({"settings": each, "megabytes": self._inputs.megabytes})

    async def state(self, request: Request) -> Response:
        if self._job.session and len(region := _numbers(request, "visible")) == 4:
            left, top, width, height = (max(0, n) for n in region)
            self._job.session.visible = left, top, max(1, width), max(1, height)
        return JSONResponse(self._job.state())

    async def upload(self, request: Request) -> Response:
        name = request.query_params.get("name", "")
        self._inputs.check_room(name, _length(request))
        return JSONResponse(await self._inputs.store(name, request.stream()))

    def sample(self, _: Request) -> Response:
        return JSONResponse(self._inputs.sample())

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
            look = drawing.Look.of(raster, at, float(request.query_params.get("stretch", 0)))
            shown = replace(raster, pixels=result.image) if result and name == "after" else raster
            preview = session.after if name == "preview" else None
            plane = preview.pixels if preview else drawing.plane_of(shown, at)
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
        facts = json.dumps({"name": path.name, "warnings": lost})
        return FileResponse(path, headers={"X-Saved": facts}, filename=path.name, background=tidy)


def _application(job: Job, token: str) -> Starlette:
    def telling_errors(
        endpoint: Callable[[Request], Any],
    ) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            try:
                response = await run_in_threadpool(endpoint, request)
                return response if isinstance(response, Response) else await response
            except Exception as error:
                return JSONResponse({"error": job.inputs.without_folders(one_line(error))}, 400)

        return answer

    routes = _Routes(job)
    table = {
        "GET /settings": routes.settings,
        "GET /state": routes.state,
        "GET /picture/{name}": routes.picture,
        "GET /download/{name}": routes.download,
        "POST /upload": routes.upload,
        "POST /sample": routes.sample,
        "POST /ask": routes.ask,
        "POST /cancel": routes.cancel,
    }
    own = [
        Route(key.split()[1], telling_errors(endpoint), methods=key.split()[:1])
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
        job, token = Job(Inputs(given, Path(folder), megabytes)), secrets.token_urlsafe(18)
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError:
            listener = socket.create_server(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        config = uvicorn.Config(
            Guard(_application(job, token), token, port),
            log_level="error",
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=1,
        )
        if job.inputs.paths:
            job.ask({"files": [0]})
        try:
            yield f"http://127.0.0.1:{port}/{token}/", uvicorn.Server(config), listener
        finally:
            listener.close()
            if job.session:
                job.session.cancel()
                job.session.join(30)  # torch aborts if Python ends in the middle of its work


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
