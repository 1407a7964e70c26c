"""The limits of control groups, and TLS connections whose peers die."""

import asyncio
import socket
from contextlib import suppress

import pytest
from distributed.comm import CommClosedError, connect, listen

from gridworth.workflow.execution import machine
from gridworth.workflow.execution.keys import new_keys
from gridworth.workflow.execution.tls import Tls


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/jobs/mine", {"jobs/cpu.max": "100000 100000", "jobs/mine/cpu.max": "max 100000"}, 1),
        ("4:cpu,cpuacct:/box", {"cpu/box/cpu.cfs_quota_us": "50000\n", "cpu/box/cpu.cfs_period_us": "100000\n"}, 1),
        ("4:cpu,cpuacct:/box", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_the_number_of_local_workers_follows_the_cpu_quota(tmp_path, monkeypatch, own, files, cores):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64))
    assert machine.usable_cores() == cores


def test_a_tls_connection_that_ends_without_a_goodbye_leaves_the_others_sound():
    security = Tls.demanding(new_keys())

    async def echo(comm):
        with suppress(CommClosedError):
            while True:
                await comm.write(await comm.read())

    async def converse():
        answers, options = [], security.get_connection_args("client")
        async with listen("tls://127.0.0.1:0", echo, **security.get_listen_args("scheduler")) as listener:
            sound = await connect(listener.contact_address, **options)
            for number in range(20):
                dying = await connect(listener.contact_address, **options)
                socket.socket.shutdown(dying.stream.socket, socket.SHUT_RDWR)
                await asyncio.sleep(0.01)
                await sound.write(number)
                answers.append(await sound.read())
                dying.abort()
            await sound.close()
        return answers

    assert asyncio.run(converse()) == list(range(20))
