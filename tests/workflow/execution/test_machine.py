"""The limits of a SLURM job, and TLS connections whose peers die."""

import asyncio
import socket
from contextlib import suppress

import pytest
from distributed.comm import CommClosedError, connect, listen

from gridworth.workflow.execution import machine
from gridworth.workflow.execution.access import Tls
from gridworth.workflow.execution.scheduler import new_keys


@pytest.mark.parametrize(
    ("variables", "cores", "gibibytes"),
    [
        ({}, 64, 256),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "2048"}, 4, 2),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_CPU": "2048"}, 4, 8),
        ({"SLURM_CPUS_ON_NODE": "128", "SLURM_MEM_PER_NODE": "0"}, 64, 256),
    ],
)
def test_a_slurm_job_lowers_what_dask_counts(monkeypatch, variables, cores, gibibytes):
    monkeypatch.setattr("dask.system.CPU_COUNT", 64)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 256 * 2**30)
    monkeypatch.setattr(machine.os, "environ", variables)
    assert (machine.usable_cores(), machine.machine_bytes()) == (cores, gibibytes * 2**30)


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
