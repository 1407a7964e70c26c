"""gridworth changes or deletes only what it wrote, and each file that it writes is whole."""

import os
import shutil
from pathlib import Path

import pytest
import zarr
from typer.testing import CliRunner

from gridworth.cases.examples import copy_example
from gridworth.workflow import InputError, run
from gridworth.workflow.cli import app
from gridworth.workflow.kinds import kind_of
from gridworth.workflow.report.files import write_latest_report
from gridworth.workflow.store.results import read_results

from support import CASE, case_study

FREE_NAMES = (
    *("report.html", "tables/shapley.csv", "tables/outages.csv", "tables/mine.csv", "figures/network.svg"),
    *("journals/2024.txt", "journals/0123456789abcdef/notes.journal", "slurm/keys/key.pem", "slurm/keys/id_rsa"),
    *("slurm/driver.sbatch", "starts.bin", "network.json", ".written", ".writer-notes/draft", "results.zarr/a.partial"),
)
NEEDED_NAMES = (
    *("study.json", "usage.json", "driver.json", ".report-due", ".gridworth-files"),
    *("slurm/driver-job", "slurm/workers-submitted", "slurm/workers-ending", "slurm/requeue-failed"),
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return case_study(tmp_path_factory.mktemp("study"), CASE)


@pytest.fixture(scope="module")
def finished(study):
    run(study, study.parent / "out", workers=0)
    return study.parent / "out"


@pytest.fixture
def own(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "own")


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my {name}")


def assert_kept(folder, *names):
    assert [(folder / name).read_text() for name in names] == [f"my {name}" for name in names]


def contents(folder):
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in (folder, *folder.rglob("*"))
    }


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("names", [FREE_NAMES + NEEDED_NAMES, ("notes.txt",), (".hidden",), ("slurm/job.sh",)])
def test_every_command_refuses_a_users_folder_and_leaves_it_as_it_is(study, tmp_path, names):
    put(out := tmp_path / "mine", *names)
    (profile := tmp_path / "site.toml").write_text('cores = 1\nmemory = "4G"\nwalltime = "01:00:00"\n')
    before = contents(out)
    for write in (
        lambda: run(study, out, workers=0),
        lambda: run(study, out, workers=0, sweep={"network.load_scale": [1.0, 1.1]}),
        lambda: command("run", study, "--out", out, "--workers", 0),
        lambda: command("submit", study, "--out", out, "--cluster", profile),
        lambda: command("report", out),
    ):
        with pytest.raises(InputError, match=r"not empty|did not write this|no results here"):
            write()
    assert contents(out) == before


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("was_ours", [False, True])
def test_a_users_own_store_is_kept(study, own, zarr_format, was_ours):
    shutil.rmtree(own / "results.zarr" if was_ours else own)
    zarr.create_group(own / "results.zarr", zarr_format=zarr_format).create_array("load", shape=(3,), dtype=float)
    before = contents(own / "results.zarr")
    with pytest.raises(InputError, match=r"results\.zarr"):
        run(study, own, workers=0)
    assert contents(own / "results.zarr") == before


@pytest.mark.slow
def test_files_put_into_a_result_folder_outlast_a_run_and_a_report(study, finished, own):
    put(own, *FREE_NAMES)
    said = command("run", study, "--out", own, "--workers", 0).output
    assert f"{own / 'tables/shapley.csv'} is not as gridworth wrote it" in said
    assert f"Report: {own / 'report.new.html'}" in said
    assert command("report", own).stdout == f"Report: {own / 'report.new.html'}\n"
    assert_kept(own, *FREE_NAMES)
    assert (own / "tables/shapley.new.csv").read_text() == (finished / "tables/shapley.csv").read_text()
    for name in ("report.html", "tables/shapley.csv"):
        (own / name).unlink()
    assert write_latest_report(own, kind_of) == read_results(own).report == own / "report.html"
    assert {path.name for path in own.rglob("*.new*")} == {"network.new.svg", "starts.new.bin"}


@pytest.mark.parametrize("name", NEEDED_NAMES)
def test_a_users_file_with_the_name_of_a_working_file_is_named(study, own, name):
    put(own, name)
    before = contents(own)
    with pytest.raises(InputError, match=f"{name}: gridworth did not write this"):
        run(study, own, workers=0)
    assert contents(own) == before


def test_a_link_is_not_written_through_or_replaced(own, tmp_path):
    put(tmp_path, "elsewhere.html")
    (own / "report.html").unlink()
    (own / "report.html").symlink_to(tmp_path / "elsewhere.html")
    assert write_latest_report(own, kind_of).name == "report.new.html"
    assert (own / "report.html").read_text() == "my elsewhere.html"


@pytest.mark.slow
def test_in_a_folder_of_an_earlier_release_only_its_own_report_is_replaced(own):
    (own / ".gridworth-files").unlink()
    listed = ("tables/shapley.csv", "tables/coalitions.csv", "tables/outdated.csv", "../outside.csv")
    put(own, *listed, "tables/unlisted.csv")
    (own / ".written").write_text("\n".join([*listed, "report.html"]))
    times = {".written": 100, "tables/shapley.csv": 200, "report.html": 102}
    for name in (*listed, *times, "tables/unlisted.csv"):
        os.utime(own / name, (times.get(name, 101),) * 2)
    for _ in range(2):
        assert write_latest_report(own, kind_of) == own / "report.html"
    assert_kept(own, "tables/shapley.csv", "tables/unlisted.csv", "../outside.csv")
    assert (own / "tables/coalitions.csv").read_text().startswith("coalition,")
    assert not (own / "tables/outdated.csv").exists()


def test_a_users_folder_in_the_place_of_a_point_stops_the_sweep_before_it_begins(study, tmp_path, no_report):
    sweep = {"network.load_scale": [1.0]}
    point = tmp_path / run(study, tmp_path, workers=0, sweep=sweep).folder.item()
    shutil.rmtree(point)
    put(point, "study.json")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="not empty"):
        run(study, tmp_path, workers=0, sweep=sweep)
    assert contents(tmp_path) == before


def test_logs_may_precede_a_run(study, tmp_path, no_report):
    put(tmp_path, *(logs := ("gridworth-17.log", "slurm-18.out", "night.txt")))
    saved = os.dup(2)
    try:
        with (tmp_path / "night.txt").open("a") as log:
            os.dup2(log.fileno(), 2)
        assert run(study, tmp_path, workers=0).attrs["complete"]
    finally:
        os.dup2(saved, 2)
        os.close(saved)
    assert_kept(tmp_path, *logs)


def test_python_picks_another_folder_than_the_users(study, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    put(tmp_path, "results/study/report.html")
    assert run(study, workers=0).attrs["folder"].startswith("results/study-")
    assert [path.name for path in Path("results/study").iterdir()] == ["report.html"]


def test_an_exported_case_replaces_only_an_unchanged_export(finished, tmp_path):
    words = "show", finished, "--matpower", (case := tmp_path / "state.m"), "--coalition"
    command(*words, "none")
    first = case.read_text()
    command(*words, "all")
    assert case.read_text() != first
    for text in (CASE, first.replace("mpc.baseMVA = 100", "mpc.baseMVA = 200")):
        case.write_text(text)
        with pytest.raises(InputError, match="Give another name"):
            command(*words, "all")
        assert case.read_text() == text


def test_an_example_is_not_copied_through_a_link(tmp_path):
    (tmp_path / "five-bus.toml").symlink_to(tmp_path / "absent")
    with pytest.raises(InputError, match="exists already"):
        copy_example("five-bus", tmp_path)
    assert list(tmp_path.iterdir()) == [tmp_path / "five-bus.toml"]


def test_every_file_is_synced_before_it_gets_its_name(study, tmp_path, monkeypatch):
    synced, placed, replace = set(), {}, os.replace

    def note_sync(descriptor):
        status = os.fstat(descriptor)
        synced.add((status.st_ino, status.st_size, status.st_mtime_ns))

    def note_rename(draft, path):
        status = Path(draft).stat()
        placed[Path(path)] = (
            placed.get(Path(path), True) and (status.st_ino, status.st_size, status.st_mtime_ns) in synced
        )
        replace(draft, path)

    monkeypatch.setattr(os, "fsync", note_sync)
    monkeypatch.setattr(os, "replace", note_rename)
    run(study, tmp_path, workers=0)
    others = {path.name for path in tmp_path.rglob("*") if path.is_file() and not placed.get(path)}
    assert others == {".lock", ".gridworth-files", "starts.bin"}  # these only grow


def test_a_report_that_is_cut_short_leaves_every_file_as_it_was(own, monkeypatch):
    def fail(_):
        raise KeyboardInterrupt

    before = {path: content for path, (_, content) in contents(own).items()}
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(KeyboardInterrupt):
        write_latest_report(own, kind_of)
    after = {path: content for path, (_, content) in contents(own).items()}
    assert after | {own / ".gridworth-files": None} == before | {own / ".gridworth-files": None}
