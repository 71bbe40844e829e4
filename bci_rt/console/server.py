"""The console's web server. It admits its own page only."""

import asyncio
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from bci_rt.console.feed import Feed
from bci_rt.console.metrics import Metrics
from bci_rt.console.preflight import preflight
from bci_rt.console.relay import Relay
from bci_rt.effector import control
from bci_rt.effector.messages import ARGUMENTS
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.model.layout import Layout
from bci_rt.service.child import Leaving
from bci_rt.service.shared import Shared

_STATIC = Path(__file__).with_name("static")
_FRAME_SECONDS, _POLL_SECONDS = 0.2, 0.005  # the longest wait for a new frame, and the time between checks for one
_TRACES = 64  # at a time
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def run(shared: Shared, leaving: Leaving, listener: socket.socket) -> None:
    async def serve() -> None:
        console = Console(shared, listener.getsockname()[1])
        runner = web.AppRunner(console.application(), access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        while not leaving():
            await asyncio.sleep(0.1)
        await runner.cleanup()

    asyncio.run(serve())


async def _change_from(old: object, present: Callable[[], object]) -> None:
    """Wait until a value is another, or for as long as a page may wait."""
    deadline = time.monotonic() + _FRAME_SECONDS
    while present() is old and time.monotonic() < deadline:
        await asyncio.sleep(_POLL_SECONDS)


class Console:
    def __init__(self, shared: Shared, port: int) -> None:
        self._endpoint, self._folder = shared.settings.effector.control, shared.folder
        self._hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}
        self._relay = Relay(self._request)
        self._token = secrets.token_urlsafe()
        self._feed = Feed(shared)

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._guard], client_max_size=16_384)
        pages: dict[str, Handler] = {
            "/": partial(self._page, "index.html"),
            "/avatar": partial(self._page, "participant.html"),
            "/live": self._live,
            "/stop": self._stop,
            "/signal": self._signal,
            "/traces": self._traces,
            "/metrics": self._metrics,
            "/healthz": self._health,
        }
        app.add_routes([web.get(path, handler) for path, handler in pages.items()])
        app.add_routes([web.post("/action", self._action), web.static("/static", _STATIC)])
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """The check of Host prevents DNS rebinding, and that of Origin keeps out the scripts of other sites."""
        host = request.headers.get("Host")
        if host not in self._hosts or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text=f"Only this console's own page may use it: http://{min(self._hosts)}/")
        response = await handler(request)
        if not response.prepared:
            response.headers.update(_HEADERS)
        return response

    async def _page(self, name: str, _: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / name)

    async def _signal(self, _: web.Request) -> web.Response:
        """The signal's measures, and the pre-flight list. They are worked out in a thread."""
        await self._next_command()
        if (live := self._feed.live()) is None:
            return web.json_response(None)
        status, model = Status.model_validate(live["status"]), self._feed.model
        measures = await asyncio.to_thread(self._feed.scope.measures) if status.source else None
        layout = Layout.model_validate(model["layout"]) if model else None
        checks = preflight(status, layout, measures, self._feed.free_bytes)
        return web.json_response({"measures": measures, "preflight": checks})

    async def _traces(self, request: web.Request) -> web.Response:
        await self._next_command()
        text = request.query.get("first", "")
        first = int(text) if text.isdecimal() and len(text) < 9 else 0
        return web.json_response(await asyncio.to_thread(self._feed.scope.traces, slice(first, first + _TRACES)))

    async def _next_command(self) -> None:
        """Heavy work begins just after a command, so that it and the page's drawing are over before the next tick."""
        await _change_from(self._feed.command, lambda: self._feed.command)

    async def _health(self, _: web.Request) -> web.Response:
        """Healthy means that commands go out. A hold or a stop is the daemon doing its job."""
        live = self._feed.live()
        return web.Response(text="ok\n") if live and live["command"] else web.Response(status=503, text="no commands\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(Metrics(self._feed)), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _live(self, request: web.Request) -> web.WebSocketResponse:
        """A page asks for each frame, so a slow one gets fewer frames and never a queue of old ones."""
        page = web.WebSocketResponse(max_msg_size=64, heartbeat=10, compress=False)
        sent_model = live = None
        await page.prepare(request)
        with suppress(ConnectionError):
            async for _ in page:
                await _change_from(live, self._feed.live)
                live, model = self._feed.live(), self._feed.model
                news = {"model": model} if model is not sent_model else {}
                await page.send_json({"token": self._token, "time": self._relay.clock(), "live": live, **news})
                sent_model = model
        return page

    async def _stop(self, request: web.Request) -> web.WebSocketResponse:
        """The WebSocket that carries a page's STOP. A "ping" is answered at once, and any other message is a stop."""
        page = web.WebSocketResponse(max_msg_size=64, compress=False)
        await page.prepare(request)
        async with asyncio.TaskGroup() as stops:
            with suppress(ConnectionError):
                async for message in page:
                    if message.data == "ping":
                        await page.send_json({})
                    elif message.type == web.WSMsgType.TEXT:
                        stops.create_task(self._answer_stop(page))
        return page

    async def _answer_stop(self, page: web.WebSocketResponse) -> None:
        try:
            await self._relay.order("stop")
            reply: dict[str, Any] = {"stopped": True}
        except control.NoAnswer:
            reply = {"error": "The daemon does not answer."}
        except Exception as error:  # whatever went wrong, the page must say so and try again
            reply = {"error": f"The console cannot send the stop: {error}"}
        with suppress(ConnectionError):
            await page.send_json(reply)

    async def _action(self, request: web.Request) -> web.Response:
        token = request.headers.get("X-Token", "").encode(errors="replace")
        if not secrets.compare_digest(token, self._token.encode()):
            return web.json_response({"error": "The token is missing or old. Reload the page."}, status=403)
        try:
            op, arguments = self._parse_action(await request.json())
            await self._relay.order(op, **arguments)
        except (ValueError, OverflowError) as error:
            return web.json_response({"error": str(error)}, status=400)
        except control.NoAnswer as error:
            return web.json_response({"error": str(error)}, status=503)
        return web.json_response(arguments)

    def _request(self, op: str, **arguments: Any) -> None:
        control.request(op, self._endpoint, self._feed.keys, control.timeout_for(op), **arguments)

    def _parse_action(self, action: Any) -> tuple[str, dict[str, Any]]:
        """A page never names a file: models are saved in the session's folder, and loaded by version."""
        match action:
            case {"op": "arm", "clicked": float(clicked) | int(clicked)}:
                return "arm", {"clicked": clicked}
            case {"op": "arm" | "stop" as op}:
                return op, {}
            case {"op": "adapt" | "pause" | "rewind" | "note" | "limit" | "phase" | "baseline" | "release" as op}:
                return op, {key: action[key] for key in ARGUMENTS[op] if key in action}  # the daemon checks these
            case {"op": "exclude" | "include" as op, "channel": str(channel)}:
                return op, {"channels": [channel]}
            case {"op": "load", "version": int(version)} if version > 0:
                return "load", {"path": str(version)}
            case {"op": "save"}:
                return "save", {"path": str(self._folder / f"saved-{datetime.now():%H-%M-%S}.npz")}
        raise BadInput("That is not an action of the console.")
