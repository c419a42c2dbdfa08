"""The pages, in a real browser."""

import base64
import contextlib
import io

import numpy as np
import pytest
import xarray as xr
from bokeh.embed import json_item
from PIL import Image
from support import small, write_run

import hcitasks as hci
from hcitasks.report import common, grids

EVIL = '<script>window.hacked=1</script><img src=x onerror="window.hacked=1">'


@contextlib.contextmanager
def opened(browser, path):
    page, problems = browser.new_page(viewport={"width": 1200, "height": 2600}), []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on(
        "request",
        lambda request: request.url.startswith(("data:", "blob:", path.as_uri())) or problems.append(request.url),
    )
    page.goto(path.as_uri())
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    yield page
    assert page.evaluate("window.hacked") is None
    page.close()
    assert problems == []


def column(page, source, name):
    return np.array(page.evaluate(f"Array.from(Bokeh.documents[0].get_model_by_name('{source}').data.{name})"), float)


def test_selectors_and_clicks(browser, finished):
    results = xr.load_dataset(finished / "results.nc")
    with opened(browser, finished / "report.html") as page:
        selects = page.locator("select")
        np.testing.assert_allclose(
            column(page, "limit-laplace", "y"), results["best_limit"].sel(noise="laplace", sigma=5)
        )
        assert np.isnan(column(page, "limit-laplace", "y")[0])
        assert np.isfinite(column(page, "limit-laplace", "never_detected")[0])
        selects.nth(0).select_option(label="3")
        np.testing.assert_allclose(
            column(page, "limit-laplace", "y"), results["best_limit"].sel(noise="laplace", sigma=3)
        )
        top, bottom = page.evaluate("(r => [r.end, r.start])(Bokeh.documents[0].get_model_by_name('limits').y_range)")
        at_three = results["best_limit"].sel(sigma=3)
        assert top < at_three.min() < at_three.max() < bottom < at_three.max() + 1  # the axis follows the threshold
        selects.nth(1).select_option(label="Laplace")
        selects.nth(2).select_option(label="5")
        np.testing.assert_allclose(
            column(page, "cells", "sigma"), results["significance"].sel(noise="laplace", n_components=5).values.ravel()
        )

        x, y = page.evaluate("""() => {
            const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name("grid"))
            const box = view.canvas_view.el.getBoundingClientRect()
            return [box.left + view.frame.x_scale.compute(3.2), box.top + view.frame.y_scale.compute(4.4)]
        }""")
        page.mouse.click(x, y)
        page.wait_for_function(
            "Bokeh.documents[0].get_model_by_name('preview-title').text.startsWith('4.00 mag, 3.00 FWHM')"
        )
        shown = column(page, "preview", "image[0]")
    planet = (
        hci.open_residuals(finished)["planet_residual"]
        .sel(n_components=5, contrast=4, separation=3, position_angle=0)
        .values.ravel()
    )
    np.testing.assert_allclose(shown, 128 + 127 * planet / np.nanmax(np.abs(planet)), atol=0.51)


def test_names_stay_text(browser, tmp_path):
    write_run(tmp_path / "a")
    write_run(tmp_path / "b", data={"cube": "<b>gone.fits"})
    (tmp_path / "m.toml").write_text(
        f"targets = [{{ run_file = 'a', name = '{EVIL}' }}, {{ run_file = 'b', name = '=1+{EVIL}' }}]"
    )
    hci.survey(tmp_path / "m.toml", tmp_path / "out")
    [target] = (tmp_path / "out").glob("*/results.nc")
    with opened(browser, target.with_name("report.html")) as page:
        assert page.inner_text("h1") == EVIL
    with opened(browser, tmp_path / "out" / "report.html") as page:
        assert page.inner_text("body").count(EVIL) == 3
        assert "<b>gone.fits" in page.inner_text("body")
        page.locator("select").first.select_option(label="Laplace")
        assert page.locator("p a").first.evaluate("a => a.href") == target.with_name("report.html").as_uri()
    assert "\n\"'=1+" in (tmp_path / "out" / "survey.csv").read_text()


def test_comparison_and_a_run_of_one_cell(browser, finished, tmp_path):
    hci.run(
        write_run(
            tmp_path,
            injection={"separations": 1, "contrasts": 12, "position_angles": 1},
            reduction={"algorithm": "cadi"},
        ),
        tmp_path / "<i>",
    )
    with opened(browser, tmp_path / "<i>" / "report.html") as page:
        assert len(column(page, "cells", "sigma")) == 1
    hci.compare([finished, tmp_path / "<i>"], tmp_path / "c.html")
    with opened(browser, tmp_path / "c.html") as page:
        assert "<i> (cadi)" in page.inner_text("body")
        assert "unfair" in page.inner_text("body")
        np.testing.assert_allclose(
            column(page, "run-0", "y"), xr.load_dataset(finished / "results.nc")["best_limit"][0, -1]
        )


def test_bands_never_bridge_a_gap():
    patches = common.bands(np.arange(5.0), np.array([1, 2, np.nan, 4, 5]), np.ones(5))
    assert [list(x) for x in patches["xs"]] == [[0, 1, 1, 0], [3, 4, 4, 3]]


def test_previews_shrink_to_their_budget(finished, monkeypatch):
    monkeypatch.setattr(grids, "_PREVIEW_BYTES", 12_000)
    assert grids._previews(xr.load_dataset(finished / "results.nc"), hci.open_residuals(finished))[0].shape == (
        2,
        5,
        3,
        20,
        20,
    )


@pytest.mark.parametrize("name", sorted(set(hci.plots.__all__) - {"mass_limits", "probability"}))
def test_plots_take_a_runs_results_or_a_steps(finished, name):
    residuals = hci.reduce(hci.observation(**small()), separations=[2, 3], contrasts=[5, 9], position_angles=1)
    step = {"residual": hci.search, "qq": hci.diagnose, "shapiro": hci.diagnose, "correlation": hci.diagnose}.get(
        name, hci.contrast_grid
    )
    for data in (xr.load_dataset(finished / "results.nc"), step(residuals)):
        assert "GlyphRenderer" in str(json_item(getattr(hci.plots, name)(data)))


def test_a_long_page_has_contents_pictures_of_candidates_and_no_backticks(browser, finished):
    with opened(browser, finished / "report.html") as page:
        assert page.locator("nav a").all_inner_texts() == page.locator("h2").all_inner_texts()
        page.get_by_role("link", name="Settings").click()
        assert page.evaluate("scrollY") > 1000
        assert "hcitasks fit" in page.locator(".warning code").all_inner_texts()
        assert "`" not in "".join(page.locator(".warning").all_inner_texts())
        picture = base64.b64decode(page.locator("td img").get_attribute("src").split(",")[1])
    values = np.array(Image.open(io.BytesIO(picture)))
    assert np.unravel_index(values.argmax(), values.shape) == pytest.approx([len(values) // 2] * 2, abs=1)
