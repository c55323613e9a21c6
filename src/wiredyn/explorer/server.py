"""Bokeh's server, on the loopback address and a thread of its own, so that a notebook stays free."""

import asyncio
import threading
import warnings
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Self

from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.util import bind_sockets
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from wiredyn.explorer.page import Page, charts_of
from wiredyn.explorer.scenarios import Scenarios

_LOOPBACK = "127.0.0.1"


class Explorer:
    """A page that is being served at `url`."""

    def __init__(self, scenarios: Scenarios, title: str, port: int) -> None:
        charts, heard = charts_of(scenarios.machine), list[str]()
        started: Future[int] = Future()

        def fill(document: Any) -> None:
            Page(document, scenarios, title, charts, heard)

        async def serve() -> None:
            self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
            try:
                server, bound = _listening(fill, port)
            except Exception as error:
                started.set_exception(OSError(f"cannot listen on port {port}: {error}. Choose another."))
                return
            started.set_result(bound)
            await self._stopping.wait()
            server.stop()

        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), name="explorer", daemon=True)
        self._thread.start()
        self.url = f"http://{_LOOPBACK}:{started.result()}/"
        self._shown = warnings.showwarning

        # A run's warnings belong on the page. `catch_warnings` would take those of other threads too.
        def show(message: Any, *where: Any, **options: Any) -> None:
            if threading.current_thread() is self._thread:
                heard.append(str(message))
            else:
                self._shown(message, *where, **options)

        warnings.showwarning = self._show = show

    def wait(self) -> None:
        """Serve until `stop()` or Ctrl-C."""
        with self, suppress(KeyboardInterrupt):
            while self._thread.is_alive():
                self._thread.join(0.5)  # On Windows, Ctrl-C does not end a wait that has no limit.

    def stop(self) -> None:
        """Close the port."""
        if warnings.showwarning is self._show:
            warnings.showwarning = self._shown
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join(5)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<Explorer at {self.url}>"

    def _repr_html_(self) -> str:
        link = f'<a href="{self.url}" target="_blank">{self.url}</a>'
        return f'{link}<iframe src="{self.url}" style="width: 100%; height: 760px; border: 0"></iframe>'


def _listening(fill: Any, port: int) -> tuple[Any, int]:
    """Only the page that it serves may open its socket: one from another site is refused."""
    sockets, port = bind_sockets(_LOOPBACK, port)
    origins = [f"{host}:{port}" for host in (_LOOPBACK, "localhost")]
    application = BokehTornado({"/": fill}, extra_websocket_origins=origins)
    http = HTTPServer(application)
    http.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    return server, port
