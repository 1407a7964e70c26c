"""What guards a run's ports: Dask's TLS settings, made safe for OpenSSL 3.4 and later, and workers without HTTP."""

import ssl
from typing import Any

from distributed import Security, Worker

from .keys import Keys


class Tls(Security):
    """A peer that dies says no goodbye. OpenSSL would leave that error behind for the next read of any connection in
    the same thread. Dask's messages carry their lengths, so one that is cut short is still noticed."""

    @classmethod
    def demanding(cls, keys: Keys) -> "Tls":
        """Every role shows these keys, and takes only peers that show them too."""
        roles: dict[str, Any] = {}
        for role in ("client", "scheduler", "worker"):
            roles |= {f"tls_{role}_key": keys.private_key, f"tls_{role}_cert": keys.certificate}
        return cls(require_encryption=True, tls_ca_file=keys.certificate, **roles)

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
