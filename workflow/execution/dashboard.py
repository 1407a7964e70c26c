"""What the scheduler serves over HTTP. No key guards that, so it is limited to pages that only show.

Left out are Dask's HTTP API, which retires workers; its proxy; its event stream, which adds a plugin to the scheduler
for each request; and its hardware page, which makes every worker run benchmarks. No Dask configuration adds them.
"""

from typing import Any

from distributed.http import health, statics
from distributed.http.scheduler import info, json, prometheus
from tornado.ioloop import IOLoop
from tornado.web import Application, RedirectHandler

PAGES = {
    *("status", "workers", "tasks", "system", "profile", "profile-server", "graph", "groups", "gpu"),
    *("stealing", "exceptions", "events", "counters"),
}
"""Beside these, each single plot has a page."""

routes: list[tuple[Any, ...]] = [
    *(route for route in info.routes if route[0].startswith(("info", "individual-plots"))),
    *json.routes,
    *prometheus.routes,
    *health.routes,
    *statics.routes,
    ("/", RedirectHandler, {"url": "status"}),
]
"""Dask reads this name from each module in its setting `distributed.scheduler.http.routes`."""


def add_plots_on_first_visit(scheduler: Any) -> None:
    """Bokeh takes longer to load than a small study takes to solve."""
    site = scheduler.http_application

    class FirstVisit(Application):
        def find_handler(self, request: Any, **keywords: Any) -> Any:
            site.applications.remove(self)
            site.add_application(_plots(scheduler))
            return site.find_handler(request, **keywords)

    site.add_application(FirstVisit())


def _plots(scheduler: Any) -> Any:
    from distributed.dashboard.core import BokehApplication
    from distributed.dashboard.scheduler import applications, template_variables

    pages = {path: page for path, page in applications.items() if path[1:] in PAGES or path.startswith("/individual-")}
    menu = template_variables(scheduler)
    menu = menu | {"plots": [plot for plot in menu["plots"] if f"/{plot['url']}" in pages]}
    plots = BokehApplication(pages, scheduler, prefix="", template_variables=menu)
    plots.initialize(IOLoop.current())
    plots.start()
    return plots
