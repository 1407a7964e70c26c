"""`show` and `report` may read a folder at any moment of a driver's work."""

import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gridworth.workflow import load_study
from gridworth.workflow.errors import DamagedStore
from gridworth.workflow.kinds import kind_of
from gridworth.workflow.report.files import write_latest_report
from gridworth.workflow.store.arrays import Records
from gridworth.workflow.store.folder import PREPARED, open_store, open_store_for, store_path
from gridworth.workflow.store.lock import drive
from gridworth.workflow.store.results import rereading


def begin(study, folder):
    """As `submit` does, and then the driver that it submitted."""
    with drive(folder) as driver:
        return open_store_for(study, driver.claim, plain=False)


@pytest.mark.slow
def test_a_store_without_solves_stays_readable_while_a_driver_begins_it_again(tmp_path):
    begin(study := load_study("five-bus"), tmp_path)
    with ThreadPoolExecutor(1) as pool:
        writer, names = pool.submit(lambda: [begin(study, tmp_path) for _ in range(30)]), set()
        while not (names and writer.done()):
            names.add(open_store(tmp_path).attrs["name"])
        writer.result()
    assert names == {"five-bus"}


@pytest.mark.parametrize("elsewhere", [None, "/dev/shm"], ids=["linked", "linked to another file system"])
def test_a_store_that_is_begun_again_keeps_its_place_and_nothing_of_the_earlier_study(tmp_path, elsewhere):
    with tempfile.TemporaryDirectory(dir=elsewhere) as target:
        store_path(tmp_path).symlink_to(target)
        with drive(tmp_path) as driver:
            root = open_store_for(load_study("five-bus"), driver.claim, plain=False)
            Records(root.update_attributes({"groups": ["screen"]}), PREPARED).put("earlier", 1)
        root = begin(load_study("garver"), tmp_path)
        assert (root.attrs["name"], "groups" in root.attrs) == ("garver", False)
        assert Records(root, PREPARED).names() == ["grid"]
        assert (Path(target) / "zarr.json").is_file()


@pytest.mark.parametrize("fault", [DamagedStore, FileNotFoundError, KeyError])
def test_a_read_is_tried_again_while_a_driver_is_at_work(tmp_path, fault):
    faults = [fault(), fault()]

    def read():
        if faults:
            raise faults.pop()
        return "whole"

    with drive(tmp_path):
        assert rereading(tmp_path, read) == "whole"


def test_a_read_is_tried_again_if_a_driver_came_and_went_meanwhile(tmp_path):
    study = load_study("five-bus")
    os.utime(tmp_path, (0, 0))  # the folder has long been at rest

    def read():
        if not store_path(tmp_path).exists():
            begin(study, tmp_path)
            raise DamagedStore
        return "whole"

    assert rereading(tmp_path, read) == "whole"


@pytest.mark.slow
def test_a_run_that_ends_while_report_is_at_work_is_left_with_its_finished_page(five_bus_run, tmp_path):
    out = shutil.copytree(five_bus_run[0], tmp_path / "out")
    with drive(out) as driver:
        (root := open_store(out, driver.claim)).update_attributes({"complete": False})
        assert "running as process" in write_latest_report(out, kind_of).read_text()

        def end_the_run(results):
            root.update_attributes({"complete": True})
            return kind_of(results)

        assert "running as process" not in write_latest_report(out, end_the_run).read_text()


def test_damage_in_a_folder_at_rest_is_told_at_once(tmp_path):
    begin(load_study("five-bus"), tmp_path)
    (store_path(tmp_path) / "zarr.json").write_text("{")
    tries = []
    with pytest.raises(DamagedStore, match=r"zarr\.json is damaged"):
        rereading(tmp_path, lambda: tries.append(1) or open_store(tmp_path))
    assert tries == [1]
