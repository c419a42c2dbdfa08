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
from hcitasks.outputs.run_files import rewrite_report
from hcitasks.report import plot_parts, previews

pytestmark = pytest.mark.xdist_group("report")  # they share a browser and a reduction

EVIL = '<script>window.hacked=1</script><img src=x onerror="window.hacked=1">'


@contextlib.contextmanager
def opened(browser, path):
    """Open a page, and check afterwards that it had no error, ran no injected script and used no network."""
    page = browser.new_page(viewport={"width": 1200, "height": 2600})
    problems = []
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


@pytest.fixture(scope="module")
def results(finished):
    return xr.load_dataset(finished / "results.nc")


@pytest.fixture(scope="module")
def run_page(browser, finished):
    """The page of a finished run, opened once. Each test uses its own controls, so their order does not matter."""
    with opened(browser, finished / "report.html") as page:
        yield page


def test_the_limits_and_their_axis_follow_the_threshold(run_page, results):
    laplace = results["best_limit"].sel(noise="laplace")
    np.testing.assert_allclose(column(run_page, "limit-laplace", "y"), laplace.sel(sigma=5))
    assert np.isnan(column(run_page, "limit-laplace", "y")[0])
    assert np.isfinite(column(run_page, "limit-laplace", "never_detected")[0])
    run_page.locator("select").nth(0).select_option(label="3")
    np.testing.assert_allclose(column(run_page, "limit-laplace", "y"), laplace.sel(sigma=3))
    top, bottom = run_page.evaluate("(r => [r.end, r.start])(Bokeh.documents[0].get_model_by_name('limits').y_range)")
    at_three = results["best_limit"].sel(sigma=3)
    assert top < at_three.min() < at_three.max() < bottom < at_three.max() + 1


def test_the_grid_follows_its_selectors(run_page, results):
    run_page.locator("select").nth(1).select_option(label="Laplace")
    run_page.locator("select").nth(2).select_option(label="5")
    expected = results["significance"].sel(noise="laplace", n_components=5)
    np.testing.assert_allclose(column(run_page, "cells", "sigma"), expected.values.ravel())


def test_a_click_on_a_cell_shows_its_fake_planet(run_page, finished):
    run_page.locator("select").nth(2).select_option(label="5")
    x, y = run_page.evaluate("""() => {
        scrollTo(0, 0)
        const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name("grid"))
        const box = view.canvas_view.el.getBoundingClientRect()
        return [box.left + view.frame.x_scale.compute(3.2), box.top + view.frame.y_scale.compute(4.4)]
    }""")
    run_page.mouse.click(x, y)
    run_page.wait_for_function(
        "Bokeh.documents[0].get_model_by_name('preview-title').text.startsWith('4.00 mag, 3.00 FWHM')"
    )
    residuals = hci.open_residuals(finished)["planet_residual"]
    planet = residuals.sel(n_components=5, contrast=4, separation=3, position_angle=0).values.ravel()
    expected = 128 + 127 * planet / np.nanmax(np.abs(planet))
    np.testing.assert_allclose(column(run_page, "preview", "image[0]"), expected, atol=0.51)


@pytest.fixture(scope="module")
def survey_with_markup(tmp_path_factory):
    """The output folder of a survey whose targets' names are markup, and the page of the one that did not fail."""
    folder = tmp_path_factory.mktemp("markup")
    write_run(folder / "a")
    write_run(folder / "b", data={"cube": "<b>gone.fits"})
    (folder / "m.toml").write_text(
        f"targets = [{{ run_file = 'a', name = '{EVIL}' }}, {{ run_file = 'b', name = '=1+{EVIL}' }}]"
    )
    hci.survey(folder / "m.toml", folder / "out")
    [target] = (folder / "out").glob("*/results.nc")
    return folder / "out", target.with_name("report.html")


@pytest.mark.slow
def test_a_name_stays_text_in_a_targets_page(browser, survey_with_markup):
    _, target_page = survey_with_markup
    rewrite_report(target_page.parent)  # a module's fixture leaves a run's page empty
    with opened(browser, target_page) as page:
        assert page.inner_text("h1") == EVIL


def test_names_stay_text_in_a_surveys_page(browser, survey_with_markup):
    out, target_page = survey_with_markup
    with opened(browser, out / "report.html") as page:
        assert page.inner_text("body").count(EVIL) == 3
        assert "<b>gone.fits" in page.inner_text("body")
        page.locator("select").first.select_option(label="Laplace")
        assert page.locator("p a").first.evaluate("a => a.href") == target_page.as_uri()


def test_a_name_is_no_formula_in_a_surveys_table(survey_with_markup):
    out, _ = survey_with_markup
    assert "\n\"'=1+" in (out / "survey.csv").read_text()


@pytest.fixture(scope="module")
def one_cell(tmp_path_factory):
    """The output folder of a run with a single fake planet. Its name is markup."""
    folder = tmp_path_factory.mktemp("one_cell")
    injection = {"separations": 1, "contrasts": 12, "position_angles": 1}
    hci.run(write_run(folder, injection=injection, reduction={"algorithm": "cadi"}), folder / "<i>")
    return folder / "<i>"


@pytest.mark.slow
def test_a_run_of_one_cell_has_a_page(browser, one_cell):
    rewrite_report(one_cell)  # a module's fixture leaves a run's page empty
    with opened(browser, one_cell / "report.html") as page:
        assert len(column(page, "cells", "sigma")) == 1


def test_the_page_of_a_comparison(browser, finished, results, one_cell, tmp_path):
    hci.compare([finished, one_cell], tmp_path / "c.html")
    with opened(browser, tmp_path / "c.html") as page:
        assert "<i> (cadi)" in page.inner_text("body")
        assert "unfair" in page.inner_text("body")
        np.testing.assert_allclose(column(page, "run-0", "y"), results["best_limit"][0, -1])


def test_shaded_ranges_never_bridge_a_gap():
    patches = plot_parts.polygons_between(np.arange(5.0), np.array([1, 2, np.nan, 4, 5]), np.ones(5))
    assert [list(x) for x in patches["xs"]] == [[0, 1, 1, 0], [3, 4, 4, 3]]


def test_previews_shrink_to_their_budget(finished, results, monkeypatch):
    monkeypatch.setattr(previews, "_PREVIEW_BYTES", 12_000)
    images = previews._previews(results, hci.open_residuals(finished), previews._shown_angles(results))
    assert images.shape == (2, 5, 3, 20, 20)


@pytest.fixture(scope="module")
def results_of_steps():
    residuals = hci.reduce(hci.observation(**small()), separations=[2, 3], contrasts=[5, 9], position_angles=1)
    return {step.__name__: step(residuals) for step in (hci.search, hci.diagnose, hci.contrast_grid)}


@pytest.mark.parametrize("name", sorted(set(hci.plots.__all__) - {"mass_limits", "probability"}))
def test_plots_take_a_runs_results_or_a_steps(results, results_of_steps, name):
    steps = {"residual": "search", "qq": "diagnose", "shapiro": "diagnose", "correlation": "diagnose"}
    plot = getattr(hci.plots, name)
    for data in (results, results_of_steps[steps.get(name, "contrast_grid")]):
        assert "GlyphRenderer" in str(json_item(plot(data)))


def test_a_long_page_has_contents(run_page):
    assert run_page.locator("nav a").all_inner_texts() == run_page.locator("h2").all_inner_texts()
    run_page.get_by_role("link", name="Settings").click()
    assert run_page.evaluate("scrollY") > 1000


def test_backticks_in_warnings_become_code(run_page):
    assert "hcitasks fit" in run_page.locator(".warning code").all_inner_texts()
    assert "`" not in "".join(run_page.locator(".warning").all_inner_texts())


def test_a_candidate_is_in_the_middle_of_its_picture(run_page):
    _, encoded = run_page.locator("td img").get_attribute("src").split(",")
    picture = base64.b64decode(encoded)
    values = np.array(Image.open(io.BytesIO(picture)))
    assert np.unravel_index(values.argmax(), values.shape) == pytest.approx([len(values) // 2] * 2, abs=1)
