import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from real_slurm import PROFILE, cluster, queue
from support import wait_until


@pytest.fixture(scope="module")
def slurm_home():
    if not shutil.which("sbatch"):
        pytest.skip("SLURM is not installed; .ci/run installs it")
    with tempfile.TemporaryDirectory(prefix="slurm", dir="/tmp") as home, pytest.MonkeyPatch.context() as patch:
        Path(home).chmod(0o755)  # munge insists
        if (done := cluster(home, "start")).returncode:
            pytest.skip(f"SLURM cannot start here: {done.stderr.strip()[-200:]}")
        patch.setenv("SLURM_CONF", f"{home}/slurm.conf")
        yield Path(home)
        cluster(home, "stop").check_returncode()


@pytest.fixture
def empty_queue_afterwards(slurm_home):
    scancel = shutil.which("scancel")
    yield
    for action in (["controller-up"], *(["node-up", f"n{number}"] for number in (1, 2, 3))):
        cluster(slurm_home, *action)  # it refuses those that are up
    try:
        wait_until(lambda: not queue(), 30, "an empty queue")
    finally:
        subprocess.run([scancel, "--quiet", "0", *queue()], capture_output=True)


@pytest.fixture
def profile(tmp_path):
    def write(*lines, **keys):
        chosen = PROFILE | {"max_jobs": 2} | keys
        settings = [f"{key} = {value!r}" for key, value in chosen.items() if value is not None]
        (tmp_path / "site.toml").write_text("\n".join([*settings, *lines]))
        return tmp_path / "site.toml"

    return write


@pytest.fixture
def wrap(tmp_path, monkeypatch):
    """Puts shell lines before a SLURM command. In them, `real` runs the command, and `first N` holds for N calls."""
    (folder := tmp_path / "wrapped").mkdir()
    own_path = os.environ["PATH"]
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{own_path}")

    def write(command, lines):
        (script := folder / command).write_text(
            f'#!/bin/bash\nreal() {{ {shutil.which(command, path=own_path)} "$@"; }}\n'
            f"first() {{ echo >>{script}.calls; (($(wc -l <{script}.calls) <= $1)); }}\n"
            f'{lines}\nreal "$@"\n'
        )
        script.chmod(0o755)
        return script

    return write
