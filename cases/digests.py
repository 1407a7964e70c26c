"""Digests of input data, by which a resumed run knows that its inputs are unchanged."""

import hashlib


def digest(data: object) -> str:
    return "sha256:" + hashlib.sha256(repr(data).encode()).hexdigest()
