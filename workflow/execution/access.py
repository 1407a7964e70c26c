"""What guards a run's ports: TLS, workers without HTTP, and a dashboard that only shows.

No key guards the dashboard. So it leaves out Dask's HTTP API, which retires workers; its proxy; its event stream, which
adds a plugin to the scheduler for each request; and its hardware page, which makes every worker run benchmarks. No Dask
configuration adds them.
"""

import ssl
from functools import cached_property
from typing import Any

from distributed import Security, Worker
from distributed.http import health, statics
from distributed.http.scheduler import info, json, prometheus
from tornado.ioloop import IOLoop
from tornado.web import Application, RedirectHandler

PAGES = {
    *("status", "workers", "tasks", "system", "profile", "profile-server", "graph", "groups", "gpu"),
    *("stealing", "exceptions", "events", "counters"),
}
"""Beside these, each single plot has a page."""


class Tls(Security):
    """Dask's TLS settings, made safe for OpenSSL 3.4 and later.

    A peer that dies says no goodbye. OpenSSL would leave that error behind for the next read of any connection in
    the same thread. Dask's messages carry their lengths, so one that is cut short is still noticed.
    """

    @classmethod
    def demanding(cls, keys: tuple[str, str]) -> "Tls":
        """Every role shows these keys, and takes only peers that show them too."""
        private_key, certificate = keys
        roles: dict[str, Any] = {}
        for role in ("client", "scheduler", "worker"):
            roles |= {f"tls_{role}_key": private_key, f"tls_{role}_cert": certificate}
        return cls(require_encryption=True, tls_ca_file=certificate, **roles)

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _tolerant(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _tolerant(super().get_listen_args(role))


class WorkerWithoutHttp(Worker):
    """Dask's own worker serves HTTP to anyone, even with its dashboard turned off."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        options["dashboard"] = False
        super().__init__(*arguments, **options)

    def start_http_server(self, *_: Any, **__: Any) -> None:
        pass


def _tolerant(arguments: dict[str, Any]) -> dict[str, Any]:
    if context := arguments.get("ssl_context"):
        context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    return arguments


routes: list[tuple[Any, ...]] = [
    *(route for route in info.routes if route[0].startswith(("info", "individual-plots"))),
    *json.routes,
    *prometheus.routes,
    *health.routes,
    *statics.routes,
    ("/", RedirectHandler, {"url": "status"}),
]
"""Dask reads this name from each module in its setting `distributed.scheduler.http.routes`."""


class Plots(Application):
    """The dashboard's plots. They load at the first visit, since loading Bokeh takes longer than a small study."""

    def __init__(self, scheduler: Any) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: Any, **keywords: Any) -> Any:
        return self._loaded.find_handler(request, **keywords)

    @cached_property
    def _loaded(self) -> Any:
        from distributed.dashboard.core import BokehApplication
        from distributed.dashboard.scheduler import applications, template_variables

        pages = {
            path: page for path, page in applications.items() if path[1:] in PAGES or path.startswith("/individual-")
        }
        menu = template_variables(self._scheduler)
        menu = menu | {"plots": [plot for plot in menu["plots"] if f"/{plot['url']}" in pages]}
        plots = BokehApplication(pages, self._scheduler, prefix="", template_variables=menu)
        plots.initialize(IOLoop.current())
        plots.start()
        return plots
