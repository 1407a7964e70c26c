"""The manual's study files, commands and snippets work as shown."""

import re
import runpy
import shlex
import subprocess
import sys

import pytest

from gridworth.workflow import load_study

from support import ROOT, gridworth, write_files_of

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    fence = re.compile(rf"```{language}\n(.*?)```", re.DOTALL)
    return [pytest.param(page, block, id=page.name) for page in PAGES for block in fence.findall(page.read_text())]


@pytest.mark.parametrize(("page", "block"), blocks("toml"))
def test_study_files(tmp_path, page, block):
    (tmp_path / "study.toml").write_text(block)
    assert len(load_study(tmp_path / "study.toml").network.buses) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("page", "block"), blocks("console"))
def test_commands(tmp_path, monkeypatch, page, block):
    write_files_of(page, tmp_path)
    monkeypatch.chdir(tmp_path)
    for script in tmp_path.glob("*.py"):
        runpy.run_path(script)
    for line in block.splitlines():
        assert gridworth(*shlex.split(line, comments=True)[1:], cwd=tmp_path).stdout
    if page.name == "first-study.md":
        report = (tmp_path / "results/filing/report.html").read_text()
        assert re.findall(r"<h2>\d\. (.*?)</h2>", report) == ["cable", "second line", "battery"]
        assert "2035 to 2074" in report
        assert report.count("Who should pay") == 3
        assert (tmp_path / "results/filing/report.xlsx").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("page", "block"), blocks("python"))
def test_snippets(tmp_path, page, block):
    assert subprocess.check_output([sys.executable, "-c", block], cwd=tmp_path)


def test_links_lead_to_pages_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            headings = re.findall(
                r"^#+ (.*)", (page.parent / (target or page.name)).read_text(errors="ignore"), re.MULTILINE
            )
            slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            assert not anchor or anchor in slugs, (page.name, anchor)


def test_the_page_of_keys_is_current():
    assert runpy.run_path(ROOT / "docs/make_keys.py")["page"]() == (ROOT / "docs/keys.md").read_text(), "run make docs"
