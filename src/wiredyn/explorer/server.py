"""Bokeh's server, on the loopback address and a thread of its own, so that a notebook stays free."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Self

from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.util import bind_sockets
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from wiredyn.explorer.listening import warnings_diverted
from wiredyn.explorer.page import Page
from wiredyn.explorer.visit import Setup, Visit

_LOOPBACK = "127.0.0.1"


class Explorer:
    """A page that is being served at `url`."""

    def __init__(self, setup: Setup, title: str, port: int) -> None:
        started: Future[int] = Future()
        # R0 and the charts may take seconds. On a thread of their own, they do not hold up a slider.
        background = ThreadPoolExecutor(1, "explorer figures")

        def fill(document: Document) -> None:
            Page(document, Visit(setup), title, background)

        async def serve() -> None:
            self._loop = asyncio.get_running_loop()
            self._stopping = asyncio.Event()
            try:
                server, bound_port = _listening(fill, port)
            except Exception as error:
                started.set_exception(OSError(f"cannot listen on port {port}: {error}. Choose another."))
                return
            started.set_result(bound_port)
            await self._stopping.wait()
            server.stop()
            background.shutdown(wait=False, cancel_futures=True)

        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), name="explorer", daemon=True)
        self._thread.start()
        self.url = f"http://{_LOOPBACK}:{started.result()}/"
        self._until_stopped = ExitStack()
        self._until_stopped.enter_context(warnings_diverted())

    def wait(self) -> None:
        """Serve until `stop()` or Ctrl-C."""
        with self, suppress(KeyboardInterrupt):
            while self._thread.is_alive():
                self._thread.join(0.5)  # On Windows, Ctrl-C does not end a wait that has no limit.

    def stop(self) -> None:
        """Close the port."""
        self._until_stopped.close()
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


class _LocalApplication(BokehTornado):  # type: ignore[misc]
    """Serves Bokeh's scripts itself, even where the user's settings of Bokeh would fetch them from afar."""

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        return Resources(mode="server", root_url="/")


def _listening(fill: Callable[[Document], None], port: int) -> tuple[BaseServer, int]:
    """Only the page that it serves may open its socket: one from another site is refused."""
    sockets, port = bind_sockets(_LOOPBACK, port)
    origins = [f"{host}:{port}" for host in (_LOOPBACK, "localhost")]
    application = _LocalApplication({"/": fill}, extra_websocket_origins=origins)
    http = HTTPServer(application)
    http.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    return server, port
