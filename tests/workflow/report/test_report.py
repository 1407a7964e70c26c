"""Each kind's page in a browser, and what its figures and flags rest on."""

import shutil
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from gridworth.workflow import load_study, run
from gridworth.workflow.report.figures.canvas import drawing
from gridworth.workflow.report.figures.layout import MAX_LAID_OUT, all_positions, positions
from gridworth.workflow.report.figures.network import name_marks

from support import BROWSER_FLAGS, flexibility, gridworth, long

PAGES = {
    "five-bus": ("L1-4 (83.96", {"marginal_contributions", "network", "synergy"}),
    "appraisal-small": ("best choice is to build", {"appraisal", "by_period", "congestion", "overlap"}),
    "appraisal-zones": ("is best commissioned in 2030", {"appraisal", "dates", "by_zone"}),
    "redispatch-small": ("The DC model shares out", {"network", "dc_network", "operators", "ac_beside_dc"}),
    "tree-small": (
        "The option value of the flexible assets is 34.2",
        {"tree", "network", "costs", "storage", "convergence"},
    ),
    "stages-small": ("The value of redispatch is 5.5", {"costs_by_stage", "costs_by_type", "network"}),
    "tso-dso-small": ("They defer plant-city.", {"savings", "batteries", "network", "game_marginal_contributions"}),
}
MISPLACED_LABELS = """sketches => sketches.flatMap(svg => {
    const whole = svg.getBoundingClientRect();
    const labels = [...svg.querySelectorAll("text")].map(text => [text.textContent, text.getBoundingClientRect()]);
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top + 1 < b.bottom && b.top + 1 < a.bottom;
    const isCut = box => box.left < whole.left - 1 || box.right > whole.right + 1 || box.bottom > whole.bottom + 1;
    return labels.filter(([, box], at) => isCut(box) || labels.slice(0, at).some(([, other]) => meet(box, other)));
})"""


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as tool:
        yield tool.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS)


def assert_nothing_is_clipped(page):
    """On a screen, and within the margins of A4."""
    wide = "all => all.filter(table => table.offsetWidth > table.parentNode.clientWidth).map(each => each.innerText)"
    for media, width in (("screen", 1000), ("print", 688)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 900})
        assert page.eval_on_selector_all("table", wide) == []
        assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")


@pytest.mark.slow
@pytest.mark.parametrize(
    "example", [long(name) if name in ("appraisal-zones", "stages-small") else name for name in PAGES]
)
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
    assert len(list((folder / "tables").iterdir())) >= page.locator(":not(.scroll) + .scroll").count()
    assert all(text in page.inner_text("#assumed") for text in ("power flow", "Outages", "Prices", "Values"))
    assert page.locator("#map line").count() > 0
    assert (folder / page.get_by_role("link", name="report.xlsx").get_attribute("href")).is_file()
    assert page.eval_on_selector_all(".panels svg", MISPLACED_LABELS) == []
    assert_nothing_is_clipped(page)


@pytest.mark.slow
@pytest.mark.parametrize("size", ["small", long("large")])
def test_tables_sort_and_the_map_zooms(browser, five_bus_run, tmp_path, size):
    folder = five_bus_run[0] if size == "small" else tmp_path
    if size == "large":
        study = {"kind": "investment", "model": "dc", "objective": "curtailment", "game": {"method": "screen"}}
        study |= {
            "network": {"source": "pglib:case2383wp_k"},
            "security": {"contingencies": "n-1", "unsecurable": "skip"},
        }
        buses = (grid := load_study(study).network.buses).name[np.argsort(-grid.load_mw)[:80]]
        run(study | {"options": [flexibility(f"F{bus}", bus, 20) for bus in buses]}, folder, workers=2)
        assert (folder / "report.html").stat().st_size < 3e6
    page = browser.new_page()
    page.goto(f"file://{folder}/report.html")
    table = page.locator("table").first
    table.get_by_role("button", name="PINT (MW)").click()
    column = table.locator("th").all_inner_texts().index("PINT (MW)")
    values = [
        float(text.replace(",", ""))
        for text in table.locator(f"tr:visible td:nth-child({column + 1})").all_inner_texts()
    ]
    assert values == sorted(values, reverse=True)
    assert (len(values), values[0] > values[-1]) == (8 if size == "small" else 20, True)
    widths = [float(page.get_attribute("#map svg", "viewBox").split()[2])]
    page.get_by_role("button", name="Loading with no option").click()
    page.get_by_role("button", name="Zoom in").click()
    assert float(page.get_attribute("#map svg", "viewBox").split()[2]) == pytest.approx(widths[0] / 2)
    assert any(title.endswith(": 100 %") for title in page.locator("#map title").all_text_contents())


@pytest.mark.slow
@pytest.mark.parametrize("corner", [0.5, 0.08], ids=["in the middle", "near a corner"])
def test_the_names_of_crowded_marks_stay_apart_and_on_the_map(browser, corner):
    places = corner + np.random.default_rng(0).uniform(0, 0.03, (8, 2, 2))
    named = [(f"flexibility {at}", ends[: 1 + at % 2]) for at, ends in enumerate(places)]
    svg = drawing("map", "Map", "", 5.5, lambda figure: name_marks(figure, {figure.add_subplot(): named})).svg
    (page := browser.new_page()).set_content(svg)
    whole, boxes = page.locator("svg").bounding_box(), [page.get_by_text(name).bounding_box() for name, _ in named]

    def meet(one, other):
        sides = (("x", "width"), ("y", "height"))
        return all(one[at] < other[at] + other[size] and other[at] < one[at] + one[size] for at, size in sides)

    assert not [pair for pair in combinations(boxes, 2) if meet(*pair)]
    assert all(whole["x"] <= box["x"] and box["y"] + box["height"] <= whole["y"] + whole["height"] for box in boxes)


def test_a_large_grid_without_coordinates_keeps_its_neighbours_near():
    side = np.arange(1600).reshape(40, 40)
    ends = np.hstack([[side[:-1].ravel(), side[1:].ravel()], [side[:, :-1].ravel(), side[:, 1:].ravel()]])
    points = all_positions(np.full((2, 1600), np.nan), ends)
    lengths = np.hypot(*(points[ends[0]] - points[ends[1]]).T)
    assert lengths.max() < 3 * np.median(lengths) < np.ptp(points, axis=0).min() / 8


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_plan_without_results_gives_a_page_that_says_so(tmp_path):
    gridworth("run", "garver-fixed", "--set", "security.rating_share=0.1", "--workers", 0, "--out", tmp_path, expect=1)
    page = (tmp_path / "report.html").read_text()
    assert page.index("This study is not finished") < page.index("FAILED")
