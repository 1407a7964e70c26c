"""The wheel and a git URL both give a package that runs outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from support import ROOT

PACKAGES = ("cases", "solvers", "workflow", "slurm")
PIP = (sys.executable, "-m", "pip", "--quiet")


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, copy / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def install_and_run(requirement, folder):
    """The copy comes first on the path, and borrows only the dependencies of this environment."""
    subprocess.run([*PIP, "install", "--no-deps", "--target", folder / "site", requirement], check=True)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}, "text": True}
    home = subprocess.check_output([sys.executable, "-c", "import gridworth.cases as c; print(c.__file__)"], **options)
    assert home.startswith(str(folder / "site"))
    assert "83.96" in subprocess.check_output([folder / "site/bin/gridworth", "run", "five-bus"], **options)


def test_the_wheel_holds_every_file_and_runs(source, tmp_path):
    files = {
        str(file.relative_to(source)) for name in PACKAGES for file in (source / name).rglob("*") if file.is_file()
    }
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
    [wheel] = tmp_path.glob("*.whl")
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name}
    assert packed == {f"gridworth/{file}" for file in files}
    install_and_run(wheel, tmp_path)


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_git_url_installs_and_runs(source, tmp_path):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
        subprocess.run([*git, *words], check=True)
    install_and_run(f"git+{source.as_uri()}", tmp_path)
