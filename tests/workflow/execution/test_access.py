"""Who may use a local run's scheduler and workers, and what its dashboard offers. Each port is this module's own."""

import asyncio
import http.client
import os
from contextlib import closing
from urllib.parse import urlsplit

import dask
import psutil
import pytest
from distributed import Client, Security
from distributed.core import rpc

from gridworth.workflow.execution.access import Tls
from gridworth.workflow.execution.local import local_pool
from gridworth.workflow.execution.scheduler import Keys, new_keys

from toy_games import Mute

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def own_client():
    """Of a run with one local worker, whose user has turned on Dask's HTTP API for other work."""
    routes = [*dask.config.get("distributed.scheduler.http.routes"), "distributed.http.scheduler.api"]
    settings = {"distributed.scheduler.http.routes": routes}
    with dask.config.set(settings), local_pool(None, 1, "127.0.0.1:0", Mute()) as pool:
        pool._client.wait_for_workers(1, timeout=60)
        yield pool._client


def addresses(client):
    return {"scheduler": client.scheduler.address, "worker": next(iter(client.nthreads()))}


def identity(address, security):
    async def ask():
        async with rpc(address, connection_args=security.get_connection_args("client"), timeout=0.3) as peer:
            return (await peer.identity())["type"]

    return asyncio.run(ask())


def fetch(client, path, method="GET"):
    with closing(http.client.HTTPConnection("127.0.0.1", urlsplit(client.dashboard_link).port, timeout=60)) as site:
        site.request(method, path)
        response = site.getresponse()
        return response.status, response.read().decode(errors="replace")


def test_a_plain_dask_client_is_turned_away(own_client):
    address = own_client.scheduler.address
    assert address.startswith("tls://127.0.0.1:")
    with pytest.raises(OSError):
        Client(address.replace("tls", "tcp"), timeout=0.3, set_as_default=False)
    with pytest.raises((OSError, RuntimeError)):
        Client(address, security=Tls.demanding(new_keys()), timeout=0.3, set_as_default=False)
    assert own_client.submit(abs, -3).result() == 3


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_only_the_runs_own_keys_are_answered(own_client, role):
    address, own = addresses(own_client)[role], own_client.security
    assert role in identity(address, Tls.demanding(Keys(own.tls_client_key, own.tls_client_cert))).lower()
    with pytest.raises(OSError):
        identity(address.replace("tls", "tcp"), Security())
    other = Tls.demanding(new_keys())
    other.tls_ca_file = own.tls_ca_file  # it trusts the run, so the refusal is the run's
    with pytest.raises(OSError):
        identity(address, other)


def test_a_worker_listens_on_its_guarded_port_alone(own_client):
    ((address, pid),) = own_client.run(os.getpid).items()
    listening = [each.laddr for each in psutil.Process(pid).net_connections() if each.status == psutil.CONN_LISTEN]
    assert [f"tls://{host}:{port}" for host, port in listening] == [address]


def test_the_dashboard_offers_only_pages_that_show(own_client):
    status, page = fetch(own_client, "/status")
    assert (status, "individual-task-stream" in page, "hardware" in page.lower()) == (200, True, False)
    for path in ("/workers", "/info/main/workers.html", "/json/counts.json", "/health"):
        assert (fetch(own_client, path)[0], fetch(own_client, path, "POST")[0]) == (200, 405), path
    assert fetch(own_client, "/")[0] == 301
    for path in ("/hardware", "/eventstream", "/api/v1", "/api/v1/retire_workers", "/proxy/"):
        assert {fetch(own_client, path, method)[0] for method in ("GET", "POST")} == {404}, path
