"""Each kind's page in a browser, and what its figures and flags rest on."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from gridworth.workflow.report.figures.layout import MAX_LAID_OUT, positions

from support import BROWSER_FLAGS, gridworth

PAGES = {
    "five-bus": ("L1-4 (83.96", {"marginal_contributions", "network", "synergy"}),
    "appraisal-small": ("The best choice is to build", {"appraisal", "by_period", "congestion", "overlap"}),
    "redispatch-small": ("The DC model shares out", {"network", "dc_network", "operators", "ac_beside_dc"}),
    "tree-small": (
        "The option value of the flexible assets is 34.2",
        {"tree", "network", "costs", "storage", "convergence"},
    ),
    "stages-small": ("Against new circuits alone it saves", {"costs_by_stage", "costs_by_type", "network"}),
    "tso-dso-small": ("They defer plant-city.", {"savings", "batteries", "network", "game_marginal_contributions"}),
}


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as tool:
        yield tool.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS)


@pytest.mark.parametrize("example", PAGES)
def test_the_page_stands_alone_and_opens_with_the_answer(browser, example_run, tmp_path, example):
    folder, (sentence, figures) = example_run(example)[0], PAGES[example]
    alone, page, requests, complaints = shutil.copy(folder / "report.html", tmp_path), browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(f"file://{alone}")
    assert ([url for url in requests if not url.startswith("data:")], complaints) == ([f"file://{alone}"], [])
    assert sentence in page.inner_text("h1 + #answer")
    assert all(text in page.inner_text("body") for text in ("Largest violation", "highspy", "inputs sha256:"))
    files = sorted((folder / "figures").iterdir())
    assert figures <= {file.stem for file in files}
    assert page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth > 0)") == [True] * len(
        files
    )
    assert all(ElementTree.parse(file).getroot().tag.endswith("svg") for file in files)
    assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
    assert len(list((folder / "tables").iterdir())) >= page.locator("table").count()


def test_the_ranking_flags_where_one_at_a_time_differs(five_bus_run):
    flags = pd.read_csv(five_bus_run[0] / "tables/shapley.csv", index_col="player")["one at a time"].fillna("")
    assert flags[["L1-4", "F1", "L1-3", "L4-5"]].tolist() == [
        "PINT rank 3",
        "PINT rank 1",
        "PINT misses it, TOOT misses it",
        "",
    ]


def test_the_layout_draws_a_ring_as_a_ring_and_a_large_grid_around_its_marks():
    def ring(count):
        return positions(np.full((2, count), np.nan), np.array([range(count), np.roll(range(count), 1)]), np.array([5]))

    radius = np.hypot(*(ring(12) - ring(12).mean(axis=0)).T)
    assert radius == pytest.approx(radius.mean(), rel=0.02)
    is_shown = ~np.isnan(ring(1000)[:, 0])
    assert (is_shown.sum(), is_shown[5], is_shown[500]) == (MAX_LAID_OUT, True, False)


def test_a_plan_without_results_gives_a_page_that_says_so(tmp_path):
    gridworth("run", "garver", "--set", "candidates={}", "--workers", 0, "--out", tmp_path, expect=1)
    page = (tmp_path / "report.html").read_text()
    assert page.index("This study is not finished") < page.index("FAILED")
