"""The prices and flows that the page holds, and its map of them in a browser."""

import base64
import json
import shutil
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from random_steps import random_store

from gridworth.workflow import run
from gridworth.workflow.report.figures import steps

from paper_systems import write_tables
from support import BROWSER_FLAGS


def unpacked(text):
    return zlib.decompress(base64.b64decode(text))


@pytest.mark.parametrize(("max_bytes", "stride"), [(1e6, 1), (30_000, 5)])
def test_the_page_has_as_many_steps_as_fit(tmp_path, monkeypatch, max_bytes, stride):
    monkeypatch.setattr(steps, "MAX_BYTES", max_bytes)
    results, values = SimpleNamespace(folder=tmp_path, is_complete=True), random_store(tmp_path, 1000, 20, 20)
    data, rows = steps.step_data(results), []
    assert data["stride"] == stride and len(json.dumps(data)) < max_bytes
    assert json.loads(unpacked(data["labels"]))["steps"] == [[f"step {at}" for at in range(1, 1001, stride)]]
    for chunk in data["chunks"]:
        assert chunk["first"] == len(rows)
        low, high = np.frombuffer(unpacked(chunk["codes"]), np.uint8).astype(int).reshape(2, -1, chunk["count"])
        folded = low + 256 * high
        rows += [*np.where(folded % 2, -(folded + 1) // 2, folded // 2).cumsum(axis=1).T]
    power = np.maximum((np.abs(rows) - 100) // 900, 0)
    price, flow, rating, _ = np.hsplit((rows - np.sign(rows) * 900 * power) * 10.0**power, 4)
    assert (rating == 5000).all()
    np.testing.assert_allclose(price / 100, values["price"][::stride], rtol=0.005, atol=0.005)
    np.testing.assert_allclose(flow / 10, values["flow"][::stride], rtol=0.005, atol=0.05)


@pytest.mark.slow
def test_the_map_shows_any_step_and_one_outlier_flattens_nothing(tmp_path):
    """Each bus of a chain has its own price. In the second hour the last one sheds load, unless it is reinforced."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    names = list("abcde")
    write_tables(
        tmp_path / "network",
        buses={"name": names, "long_name": ["", "", "", "", "Eastend"], "load_mw": [50] * 5}
        | {"longitude_deg": range(5), "latitude_deg": [0] * 5},
        branches={"name": names[:4], "from_bus": names[:4], "to_bus": names[1:], "x_pu": [0.1] * 4}
        | {"rating_mva": [10] * 4},
        generators={"bus": names, "p_max_mw": [99] * 4 + [30], "cost_per_mwh": [10, 20, 30, 40, 45]},
    )
    write_tables(tmp_path, profiles={"time": ["2030-06-01 00:00", "2030-06-01 01:00"], "load": [0.5, 1]})
    study = {
        "kind": "appraisal",
        "currency": "EUR",
        "network": {"source": str(tmp_path / "network")},
        "profiles": {"table": str(tmp_path / "profiles.csv"), "load": "load"},
        "options": [{"name": "more", "type": "reinforcement", "branch": "d", "max_mva": 20}],
    }
    run(study | {"prices": {"load_curtailment": 9000}}, tmp_path / "out", workers=0)
    with sync_playwright() as tool:
        page, complaints = tool.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS).new_page(), []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.goto(f"file://{tmp_path}/out/report.html")
        page.get_by_role("button", name="Prices and flows").click()

        def told(x, wanted):
            page.locator("#reading").scroll_into_view_if_needed()
            on_screen = "(svg, x) => new DOMPoint(x, 0).matrixTransform(svg.getScreenCTM()).toJSON()"
            place = page.locator("#map svg").evaluate(on_screen, x)
            page.mouse.move(place["x"], place["y"])
            page.locator("#reading output", has_text=wanted).wait_for(timeout=10_000)

        page.locator("#map .price").first.wait_for(state="attached")
        told(1000, "Bus e (Eastend): 45 EUR/MWh.")
        page.get_by_label("Step", exact=True).fill("2030-06-01 01")
        page.keyboard.press("Enter")
        told(1000, "Bus e (Eastend): 9,000 EUR/MWh.")
        assert page.locator("#scale").inner_text().split() == ["10", "45", "EUR/MWh"]
        assert page.locator("#map .price").count() == 5
        told(875, "d: 10 MW from d to e, 100% of its rating, at its limit.")
        page.get_by_label("Coalition").select_option("All projects")
        told(875, "d: 30 MW from d to e")
        assert not complaints
