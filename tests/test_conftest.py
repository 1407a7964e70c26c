"""The suite's own rules, tried on a tiny project with the same conftest.py."""

import os
import shutil
import subprocess
import sys

import pytest

from support import ROOT

TESTS = """
import pytest

def test_plain(): pass
def test_with_data(shared): pass
def test_skips_itself(): pytest.skip("no browser")
@pytest.mark.skipif(True, reason="no git")
def test_marked(): pass
@pytest.mark.xfail
def test_known_fault(): assert False
"""


@pytest.mark.parametrize(
    ("has_shared", "ci", "words", "code", "summary"),
    [
        (False, "true", [], 0, "1 passed, 4 skipped, 1 xfailed"),
        (True, "", [], 0, "2 passed, 3 skipped, 1 xfailed"),
        (True, "true", ["--numprocesses", "1"], 1, "1 failed, 2 passed, 1 xfailed, 2 errors"),
    ],
)
def test_skips_fail_only_in_ci_with_shared(tmp_path, has_shared, ci, words, code, summary):
    tests = tmp_path / "checkout/tests"
    tests.mkdir(parents=True)
    for name in ("pyproject.toml", "tests/conftest.py", "tests/support.py"):
        shutil.copy(ROOT / name, tests.parent / name)
    (tests / "test_some.py").write_text(TESTS)
    (tests / "test_module.py").write_text("import pytest\npytest.skip('no tool', allow_module_level=True)")
    if has_shared:
        (tmp_path / "shared").mkdir()
    command = [sys.executable, "-m", "pytest", "--basetemp", tmp_path / "temp", *words]
    environment = os.environ | {"CI": ci, "PYTEST_ADDOPTS": ""}
    done = subprocess.run(command, cwd=tests.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == code, done.stdout
    assert f" {summary} in " in done.stdout
    assert ("../shared is absent" in done.stdout) is not has_shared
