"""Dask's TLS settings, made safe for OpenSSL 3.4 and later."""

import ssl
from typing import Any

from distributed import Security


class Tls(Security):
    """A peer that dies says no goodbye. OpenSSL would leave that error behind for the next read of any connection in
    the same thread. Dask's messages carry their lengths, so one that is cut short is still noticed."""

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _tolerant(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _tolerant(super().get_listen_args(role))


def _tolerant(arguments: dict[str, Any]) -> dict[str, Any]:
    if context := arguments.get("ssl_context"):
        context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    return arguments
