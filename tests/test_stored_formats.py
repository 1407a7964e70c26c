"""Results in every released format still open and resume. The archives hold the example five-bus, and never change."""

import shutil

import pytest

from gridworth.workflow import open_results
from gridworth.workflow.store.folder import FORMAT_VERSION

from support import ROOT, gridworth, shown


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_study_opens_and_resumes_without_solving(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/stored/format-{version}.zip", tmp_path)
    assert open_results(tmp_path).load().shapley.sel(player="L1-4") == pytest.approx(83.96, abs=0.01)
    before = shown(tmp_path)
    assert "Solving on" not in gridworth("run", "five-bus", "--out", tmp_path).stderr
    assert shown(tmp_path) == before
