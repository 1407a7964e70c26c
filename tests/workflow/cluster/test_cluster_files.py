"""Profiles and scripts, which need no SLURM."""

import shlex
import subprocess

import pytest

from gridworth.workflow import InputError
from gridworth.workflow.cluster.profile import RunFiles, load_profile, shared_keys, site_warnings
from gridworth.workflow.execution.scheduler import tunnel_command

from support import gridworth

MINIMAL = 'cores = 2\nmemory = "3GB"\nwalltime = "1-00:00:00"\n'


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('partiton = "a"', "partiton: unknown key; did you mean 'partition'?"),
        ('driver.walltime = "2h"', "driver.walltime: expected HH:MM:SS"),
        ('driver.memory = "8"', "a size with its unit"),
        ('account = "a\\nrm x"', "a name without spaces"),
        ('extra_directives = ["qos=long"]', "one option of sbatch"),
        ("leave_before_s = 90000", "shorter than walltime"),
        ("nodes = 3", 'needs layout = "allocation"'),
    ],
)
def test_a_bad_profile_names_the_key(tmp_path, line, message):
    (tmp_path / "site.toml").write_text(MINIMAL + line)
    with pytest.raises(InputError, match=r"site\.toml") as caught:
        load_profile(str(tmp_path / "site.toml"))
    assert message in str(caught.value)


@pytest.mark.slow
def test_every_line_of_the_shipped_profile_is_valid(tmp_path):
    gridworth("examples", "slurm", "--to", tmp_path)
    lines = (tmp_path / "example.toml").read_text().splitlines()
    settings = [line.removeprefix("# ") if line.split()[2:3] == ["="] else line for line in lines]
    (tmp_path / "all.toml").write_text("\n".join(settings))
    profile = load_profile(str(tmp_path / "all.toml"))
    assert profile.model_fields_set == set(type(profile).model_fields)


@pytest.mark.slow
def test_a_dry_run_prints_both_scripts_and_keeps_names_as_text(tmp_path):
    extra = (
        'account = "grid"\nmodules = ["python/3.12"]\nextra_directives = ["--qos=long"]\nskip_directives = ["--mem"]'
    )
    (tmp_path / "site.toml").write_text(MINIMAL + extra)
    out = tmp_path / "a b $(touch x) 'q'"
    scripts = gridworth("submit", "five-bus", "--cluster", tmp_path / "site.toml", "--out", out, "--dry-run").stdout
    for text in ("--account=grid", "--qos=long", "module load python/3.12"):
        assert scripts.count(text) == 2
    assert all(text in scripts for text in ("--signal=B:USR1@300", "--nworkers 2", "tls://", "--time=1-00:00:00"))
    assert "--mem=" not in scripts
    assert f"--out={out}" in shlex.split(next(line for line in scripts.splitlines() if line.startswith("exec")))
    subprocess.run(["bash", "-n"], input=scripts, text=True, check=True)
    assert not out.exists()


def test_even_a_profile_on_loopback_gets_keys_that_its_user_alone_can_read(tmp_path):
    profile, files = load_profile("loopback"), RunFiles(tmp_path)
    files.folder.mkdir()
    assert shared_keys(profile, files) == (files.private_key.read_text(), files.certificate.read_text())
    assert {path.stat().st_mode & 0o077 for path in (files.keys, *files.keys.iterdir())} == {0}


def test_a_profile_that_turns_the_keys_off_is_warned(tmp_path):
    profile = load_profile("loopback").model_copy(update={"tls": False})
    assert shared_keys(profile, RunFiles(tmp_path)) is None
    assert any("can run code as you" in warning for warning in site_warnings(profile))


def test_the_tunnel_from_a_job_jumps_through_the_login_node(monkeypatch):
    monkeypatch.setenv("SLURM_SUBMIT_HOST", "login1")
    words = tunnel_command("http://127.0.0.1:8790/status").split()
    assert words[:5] == ["ssh", "-N", "-L", "8790:127.0.0.1:8790", "-J"]
    assert words[5].endswith("login1")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--cluster", "loopbak"], "did you mean 'loopback'?"),
        (["--cluster", "loopback", "--workers", "2"], "only one of"),
        (["--dashboard", "8787"], "expected HOST:PORT"),
    ],
)
def test_mistaken_placements_exit_2(tmp_path, words, message):
    assert message in gridworth("run", "five-bus", *words, expect=2, cwd=tmp_path).stderr
