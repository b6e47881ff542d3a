"""The report, in real browsers."""

import base64
import io
import json
import math
import shutil
import tomllib
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from pypdf import PdfReader

import mcs_sweep
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.report.explorer import explorer_data
from mcs_sweep.analysis.report.page import _failures
from mcs_sweep.analysis.report.specs import spec_files
from mcs_sweep.solvers.interface import Status
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.manifest import Manifest
from tests.analysis.firefox import firefox_in, wait_for
from tests.analysis.sweeps import ALPHAS, curves, simulated, theory, without_runs
from tests.cluster.sandbox import need

pytestmark = pytest.mark.slow

MARKUP = '</script></pre></td><img src="x.png" onerror="window.ran=1"><script>window.ran=1</script><!-- $style &lt;'
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True, "device_scale_factor": 2}


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    need(program, "Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-smooth-scrolling"]
        yield playwright.chromium.launch(executable_path=program, args=flags, timeout=180_000)


@pytest.fixture(scope="module")
def desktop(browser):
    """One tab for all tests, since a new one takes seconds."""
    return browser.new_page(offline=True, permissions=["clipboard-read", "clipboard-write"])


@pytest.fixture
def phone(browser):
    page = browser.new_page(offline=True, **PHONE)
    yield page
    page.close()


@pytest.fixture
def visit(tmp_path, request):
    """Opens a report, or makes a Dataset's. At the end, the page has asked for no other file and has met no error."""
    page = request.getfixturevalue(getattr(request, "param", "desktop"))
    page.set_default_timeout(120_000)
    viewport = page.viewport_size
    path, requests, faults = tmp_path / "report.html", [], []
    listeners = {
        "request": lambda request: requests.append(request.url),
        "pageerror": lambda error: faults.append(error),
        "console": lambda message: faults.append(message.text) if message.type == "error" else None,
    }
    for event, listener in listeners.items():
        page.on(event, listener)

    def open_report(source, address=""):
        source.mcs.report(path) if isinstance(source, xr.Dataset) else shutil.copy(source, path)
        page.goto("about:blank")  # or an open report would only be scrolled
        page.goto(f"{path.as_uri()}#{address}".removesuffix("#"))
        return page

    yield open_report
    for event, listener in listeners.items():
        page.remove_listener(event, listener)
    page.mouse.move(0, 0)
    page.set_viewport_size(viewport)
    page.emulate_media(media="null", color_scheme="light", forced_colors="none")
    assert faults == []
    assert {url.partition("#")[0] for url in requests if not url.startswith("data:")} == {path.as_uri()}


@pytest.fixture(scope="module")
def sizes():
    return simulated(rho=[0.3, 0.6], alpha=ALPHAS, size=[20, 50, 200], seed={"count": 20})


@pytest.fixture(scope="module")
def whole(sizes, tmp_path_factory):
    """A report with every kind of figure."""
    sizes.mcs.report(path := tmp_path_factory.mktemp("report") / "whole.html")
    return path


@pytest.fixture(scope="module")
def rivals():
    """Two solvers, one of which diverges at the first α, on an ensemble with a theory and on one without."""
    grid = {"solver": ["memory", "nuclear"], "ensemble": ["gaussian", "entries"], "delta": [1e-12, 1e-3]}
    dataset = simulated({"rho": 0.6}, **grid, alpha=np.arange(3, 121) / 40, seed={"count": 3})
    has_diverged = (dataset.solver == "nuclear") & (dataset.alpha == dataset.alpha[0].item())
    return dataset.assign(amp_nmse=dataset.amp_nmse.where(~has_diverged, 1e8))


@pytest.fixture(scope="module")
def of_rivals(rivals, tmp_path_factory):
    """Their report, without figures."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mcs_sweep.analysis.report.page.KINDS", ())
        rivals.mcs.report(path := tmp_path_factory.mktemp("report") / "rivals.html")
    return path


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr("mcs_sweep.analysis.report.page.KINDS", ())


def cell_at(page, column, row):
    """The position of a cell's middle in the diagram."""
    return page.evaluate("([c, r]) => ({ x: across(c + 0.5), y: up(r + 0.5) })", [column, row])


def colour_at(page, column, row):
    x, y = cell_at(page, column, row).values()
    pixel = "([x, y]) => [...picture.getContext('2d').getImageData(x * sharpness, y * sharpness, 1, 1).data]"
    return np.array(page.evaluate(pixel, [x, y])[:3]) / 255


def saved(page, link):
    with page.expect_download() as download:
        page.click(link)
    return download.value.suggested_filename, download.value.path().read_text()


def readout(page):
    """Each value by its variable, which a row names when the pointer rests on it."""
    return dict(page.evaluate("[...readout.rows].map((row) => [row.title, row.cells[1].textContent])"))


def go_to(page, address):
    """Loads the report afresh, with this after the # of its address."""
    file = page.url.partition("#")[0]
    page.goto("about:blank")  # an open page would write its own view into the address
    page.goto(f"{file}#{address}")


def test_a_reader_picks_a_slice_and_reads_its_values(visit, sizes, whole):
    dataset, page = sizes, visit(whole)
    page.select_option("#field", "share of instances recovered")
    page.select_option("#slice-size", "200")
    page.hover("#diagram", position=cell_at(page, 1, 10))
    page.keyboard.press("ArrowUp")  # while the picker was the last to be used
    values, cell = readout(page), dataset.sel(rho=0.6, alpha=0.85, size=200)
    assert [values[name] for name in ("rho", "alpha", "size", "phase")] == ["0.6", "0.85", "200", "easy"]
    assert float(values["amp_success"]) == cell.amp_success.mean()
    assert float(values["se_nmse"]) == pytest.approx(cell.se_nmse.item(), rel=1e-5, abs=0)
    assert float(values["alpha_amp"]) == pytest.approx(dataset.mcs.boundaries().alpha_amp[1, 2].item(), rel=1e-5)
    assert values["alpha_easy"] == "0.797916"
    assert "_" not in page.inner_text("#explorer")

    assert page.inner_text("#explorer table").count("easy above α") == 1
    page.select_option("#x", "size")
    page.select_option("#slice-rho", "0.3")
    assert readout(page)["alpha_easy"] == "0.526263"

    loaded = page.evaluate("[...document.images].map((image) => image.naturalWidth > 0)")
    assert len(loaded) >= 8 and all(loaded)
    page.uncheck("#follow")
    tables = page.inner_text("#boundaries") + page.inner_text("#failures")
    assert "0.7979" in tables and "50% line for large sizes" in tables and "_" not in tables
    assert read_spec(tomllib.loads(page.text_content("#spec pre"))) == read_spec(json.loads(dataset.spec))
    assert np.__version__ in page.inner_text("#versions")


def test_a_click_holds_a_cell_and_the_address_keeps_the_view(visit, whole):
    page = visit(whole)
    page.select_option("#field", "phase")
    page.select_option("#x", "size")
    page.select_option("#slice-rho", "0.3")
    page.click("#diagram", position=cell_at(page, 0, 2))
    page.hover("#diagram", position=cell_at(page, 2, 15))
    held = readout(page)
    assert [held[name] for name in ("rho", "size", "alpha")] == ["0.3", "20", "0.4"]
    page.click("nav >> text=Specs")
    page.wait_for_url("**/*#colour=phase*")
    page.reload()
    page.hover("#diagram", position=cell_at(page, 2, 15))
    assert (readout(page), page.input_value("#field"), page.input_value("#x")) == (held, "phase", "size")
    page.keyboard.press("Escape")
    page.hover("#diagram", position=cell_at(page, 1, 15))
    assert readout(page)["size"] == "50"
    go_to(page, "colour=<b>&x=alpha&y=alpha&at.rho=7")
    assert (page.input_value("#field"), page.input_value("#x")) == ("amp_success", "rho")


def test_the_address_names_a_section_and_a_slice_as_a_spec_would(visit, whole, of_rivals):
    page = visit(whole)
    is_at_the_tables = "() => Math.abs(boundaries.getBoundingClientRect().top) < 2"
    page.select_option("#slice-size", "200")
    page.click("nav >> text=Boundaries")
    page.wait_for_url("**/*section=boundaries")
    go_to(page, page.url.partition("#")[2])
    assert page.evaluate(is_at_the_tables) and readout(page)["size"] == "200"
    go_to(page, "boundaries")
    assert page.evaluate(is_at_the_tables) and page.is_hidden("#unread")

    page = visit(of_rivals, "at.solver=nuclear&at.alpha=1.0&at.delta=1e-3&x=ensemble")
    assert [readout(page)[name] for name in ("solver", "alpha", "delta")] == ["nuclear norm", "1", "10⁻³"]
    assert page.input_value("#x") == "ensemble" and page.is_hidden("#unread")
    go_to(page, "at.solver=nuclear norm&at.alpha=<b>7</b>&at.rank=2")
    assert readout(page)["solver"] == "nuclear norm"
    assert page.inner_text("#unread").endswith(": at.alpha=<b>7</b>, at.rank=2")


@pytest.mark.parametrize("way_on", ["mouse", "scroll", "click and scroll"])
def test_the_arrow_keys_scroll_the_page_once_the_reader_has_left_the_diagram(visit, whole, way_on):
    page = visit(whole)
    point = page.click if "click" in way_on else page.hover
    point("#diagram", position=cell_at(page, 1, 10))
    if way_on == "mouse":
        page.mouse.move(2, 300)
    else:
        page.evaluate("figures.scrollIntoView()")
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")  # it is on screen
    cell, height = readout(page), page.evaluate("scrollY")
    page.keyboard.press("ArrowDown")
    assert readout(page) == cell
    page.wait_for_function("(height) => scrollY > height", arg=height)


@pytest.mark.parametrize("visit", ["phone"], indirect=True)
def test_a_finger_picks_any_cell_and_the_tables_follow_the_slice(visit, rivals, of_rivals):
    page = visit(of_rivals)
    page.tap("#diagram", position=cell_at(page, 1, 60))
    assert page.inner_text("#cell").startswith("Held at") and readout(page)["delta"] == "10⁻³"
    assert page.input_value("#slice-alpha") == readout(page)["alpha"]
    page.select_option("#slice-alpha", "0.825")  # its cell is two pixels high
    page.select_option("#slice-solver", "nuclear")
    cell = rivals.sel(alpha=0.825, delta=1e-3, solver="nuclear", ensemble="gaussian")
    assert float(readout(page)["amp_seconds"]) == pytest.approx(cell.amp_seconds.mean().item(), rel=1e-5)
    assert min(each.bounding_box()["height"] for each in page.locator("select").all()) >= 40
    assert page.evaluate(CUT, ["Width"]) == []

    rows = page.locator("#boundaries table").last.locator("tbody tr:visible")
    assert ["nuclear norm" in text and "gaussian" in text for text in rows.all_inner_texts()] == [True, True]
    page.tap("#follow")
    assert rows.count() == 8


def test_the_nuclear_line_has_the_value_that_the_figure_draws(visit, rivals, of_rivals):
    page = visit(of_rivals)
    ax = draw(rivals.sel(ensemble="gaussian"), "phase").axes[0]
    (line,) = curves(ax, "nuclear norm, in theory")
    assert float(readout(page)["nuclear_line"]) == pytest.approx(line[0, 1], rel=1e-5)
    assert line[0, 1] == pytest.approx(2.29, abs=0.005)
    assert "the nuclear norm recovers X above α" in page.inner_text("#key")
    assert "limit" in page.inner_text("#readout [title=alpha_nuclear]")


def test_the_scale_of_errors_fits_the_slice(visit, of_rivals):
    page = visit(of_rivals, "colour=se_nmse&x=solver&at.delta=1e-3")
    assert float(page.locator("#scale span span").first.inner_text()) >= 1e-4
    go_to(page, "colour=amp_nmse&x=solver")
    assert np.abs(colour_at(page, 1, 0) - colour_at(page, 0, 0)).max() > 0.2  # an error of 1e8, and one of 1


def test_the_lines_turn_with_the_axes(visit, rivals, of_rivals):
    page = visit(of_rivals, "colour=phase&x=alpha&y=delta")
    assert "easy above α" in page.inner_text("#key")
    easy = rivals.alpha_easy.sel(ensemble="gaussian", delta=1e-12)
    column = np.interp(easy, rivals.alpha, np.arange(rivals.alpha.size)).item()
    assert colour_at(page, column + 0.4, 0.02).max() < 0.2  # black, beside the dashes of the line on top of it
    assert colour_at(page, column + 5, 0.02).min() > 0.9


def test_a_point_without_theory_is_shown_as_that(visit, of_rivals):
    page = visit(of_rivals, "colour=phase&x=ensemble&at.ensemble=entries")
    assert {readout(page)[name] for name in ("phase", "se_nmse", "alpha_easy", "se_status")} == {"no theory"}
    assert "no theory" in page.inner_text("#key") and "no value" not in page.inner_text("#key")
    assert "no theory describes these points" in page.inner_text("#boundaries")
    assert "pending" not in page.inner_text("#failures")


@pytest.fixture(scope="module")
def firefox(whole, tmp_path_factory):
    """Firefox with the whole report open from a file, and the folder in which it saves."""
    folder = tmp_path_factory.mktemp("firefox")
    with firefox_in(folder) as client:
        client.navigate(whole.as_uri())
        yield client, folder


def test_firefox_saves_a_figure_copies_a_spec_and_prints(firefox, sizes):
    from marionette_driver.keys import Keys

    client, folder = firefox

    def find(selector):
        return client.find_element("css selector", selector)

    assert find("#cell").text.startswith("At ρ = 0.6")
    find("#spec button").click()
    wait_for(lambda: find("#spec button").text != "Copy")
    assert find("#spec button").text == "Copied"
    client.execute_script("document.body.append(document.createElement('textarea'))")
    find("textarea").send_keys(Keys.CONTROL, "v")
    assert read_spec(tomllib.loads(find("textarea").get_property("value"))) == read_spec(json.loads(sizes.spec))

    pdf = base64.b64decode(client._send_message("WebDriver:Print", {}, key="value"))  # the client has no method for it
    pages = PdfReader(io.BytesIO(pdf)).pages
    text = " ".join(" ".join(page.extract_text() for page in pages).split())
    assert pages[0].images  # the diagram
    assert "kind landscape" in text and "Limit for large sizes" in text and "store format" in text
    assert "Save as SVG" not in text

    find("#figure-phase a").click()
    picture = folder / "phase.svg"
    wait_for(lambda: picture.exists() and picture.read_bytes().endswith(b"</svg>\n"))
    assert picture.read_bytes() == base64.b64decode(find("#figure-phase img").get_attribute("src").partition(",")[2])


def test_files_have_names_and_the_spec_is_copied(visit, whole):
    page = visit(whole)
    name, picture = saved(page, "#figure-phase a")
    assert name == "phase.svg" and "<svg" in picture
    assert "--kind phase" in page.inner_text("#figure-phase") and "--select" in page.inner_text("#figures")
    assert saved(page, "#spec a") == ("spec-1.toml", page.text_content("#spec pre"))
    page.click("#spec button")
    page.wait_for_selector("text=Copied")
    assert page.evaluate("navigator.clipboard.readText()") == page.text_content("#spec pre")


def test_errors_have_the_colours_of_the_error_figure_and_each_line_shows(visit, sizes, whole):
    page = visit(whole)
    colours = draw(sizes.sel(size=20), "error").axes[0].collections[0].cmap
    assert colour_at(page, 1, 18) == pytest.approx(colours(0.0)[:3], abs=0.01)  # all are recovered
    page.select_option("#field", "se_nmse")
    ticks = page.locator("#scale span span").all_inner_texts()
    assert ticks == ["1e-15", "1e-10", "1e-5", "1"]
    for row in (0, 18):
        place = 1 + math.log10(sizes.se_nmse[1, row]) / 15
        assert colour_at(page, 1, row) == pytest.approx(colours(place)[:3], abs=0.02)
    # At these two ρ, the informed line lies on the easy one.
    shown = imread(io.BytesIO(page.locator("#diagram").screenshot()))[:, 250:400, :3]
    for colour in ([0, 0, 0], [0.902, 0.624, 0]):
        assert (np.abs(shown[20:-60] - colour).max(axis=2) < 0.02).sum() > 100


# Each element that reaches past the screen, or hides a part of itself.
CUT = """(sides) => [...document.querySelectorAll("body *")].filter((each) =>
    each.getBoundingClientRect().right > innerWidth + 1 || (getComputedStyle(each).overflowX !== "visible" &&
    each.tagName !== "SELECT" && sides.some((side) => each["scroll" + side] > each["client" + side] + 1))
).map((each) => each.outerHTML.slice(0, 80))"""


@pytest.mark.parametrize(
    "width, scheme, forced", [(320, "dark", "none"), (390, "dark", "active"), (1280, "light", "none")]
)
def test_nothing_is_cut_and_the_axes_show_in_any_colours(visit, whole, width, scheme, forced):
    page = visit(whole)
    page.set_viewport_size({"width": width, "height": 800})
    page.wait_for_function("() => Math.abs(picture.width / sharpness - canvas.clientWidth) < 1")  # 12 px stay 12 px
    assert page.evaluate(CUT, ["Width", "Height"]) == []
    page.wait_for_function("() => [...document.images].every((image) => image.width >= image.naturalWidth)")  # unshrunk
    page.emulate_media(color_scheme=scheme, forced_colors=forced)
    titles = imread(io.BytesIO(page.locator("#diagram").screenshot()))[-22:-2, 2:-2, :3]
    assert titles.min() < 0.3 and np.median(titles) == 1
    corner = imread(io.BytesIO(page.screenshot(clip={"x": 0, "y": 0, "width": 4, "height": 4})))
    assert (corner[2, 2, :3].mean() < 0.2) == (scheme == "dark")


def test_a_refined_sweep_gives_its_true_counts_and_prints_whole(visit, no_figures):
    dataset = simulated(with_theory=False, rho=np.arange(1, 71) / 100, alpha=[0.4, 0.7, 1.0], seed={"count": 9})
    dataset = without_runs(dataset, (dataset.alpha != 0.7) & (dataset.seed > 0)).expand_dims(solver=["memory"])
    page = visit(without_runs(dataset, (dataset.alpha == 1) & (dataset.rho == 0.7)))
    assert "769 finished runs, 0 to 9 at a point (median 1)" in page.inner_text("header")
    assert "seeds" not in page.inner_text("header")
    assert "P-BiG-AMP" in page.inner_text("#readout") and "P-BiG-AMP" in page.inner_text("#boundaries")
    page.hover("#diagram", position=cell_at(page, 69, 2))
    assert (readout(page)["amp_success"], readout(page)["amp_success=finished"]) == ("no value", "0")
    assert "no value" in page.inner_text("#key")
    assert page.evaluate(CUT, ["Height"])  # on a screen, a long table scrolls
    page.set_viewport_size({"width": 700, "height": 1000})  # A4, within its margins
    page.emulate_media(media="print")
    assert page.evaluate(CUT, ["Width", "Height"]) == []
    assert page.pdf().startswith(b"%PDF")


@dataclass(frozen=True)
class Guess(mcs_sweep.Solver):
    cap: float = math.inf
    gain: float | None = 2.0
    steps: tuple[float | None, ...] = (1.0,)
    reports = ("loss",)

    def iterate(self, observation, rng):
        x = observation.adjoint(observation.y) * (self.gain or 0.5) * (self.steps[-1] or 0.1)
        yield np.clip(x, -self.cap, self.cap), {"loss": -float(np.abs(x).sum())}


def runs(instance, u, v):
    return float(np.abs(u).sum())


def test_every_variable_is_shown_and_the_specs_give_the_results_again(visit, no_figures, tmp_path):
    amp = {"method": f"{__name__}:Guess", "metrics": [f"{__name__}:runs"]}
    grids = [
        {"alpha": [0.5], "solver_cap": [0.01, math.inf], "solver_gain": [None, 1.0]},
        {"alpha": [0.9], "solver_cap": [math.inf], "solver_gain": [2.0]},
    ]
    for grid in grids:
        spec = {"model": {"size": 6, "rank_ratio": 0.5, "rho": 1}, "grid": grid | {"seed": [0, 1, 2]}, "amp": amp}
        first = mcs_sweep.run(spec, tmp_path / "first.zarr", progress=False)
    first = mcs_sweep.load(tmp_path / "first.zarr")
    own = {"twice": 2 * first.amp_nmse_x, "mood": xr.where(first.alpha > 0.6, "good", MARKUP), "least": -math.inf}
    page = visit(first.assign(own))
    page.hover("#diagram", position=cell_at(page, 0, 0))
    values = readout(page)
    assert {name.partition("=")[0] for name in values} >= {*own, *first.data_vars}
    cell = first.isel(alpha=0, solver_cap=0, solver_gain=0)
    assert float(values["amp_nmse_x"]) == pytest.approx(cell.amp_nmse_x.median().item(), rel=1e-5)
    for name in ("amp_loss", "amp_runs", "amp_products"):
        assert float(values[name]) == pytest.approx(cell[name].mean().item(), rel=1e-5)
    assert (values["mood"], values["least"], values["amp_version=0"]) == (MARKUP, "-Infinity", "3")
    keys = page.evaluate("data.fields.map((field) => { view.field = field; showAll(); return key.innerText })")
    assert len(keys) == len(values.keys() - set(first.dims)) and "NaN" not in " ".join(keys)

    texts = page.locator("#spec pre").all_text_contents()
    assert [tomllib.loads(text)["grid"]["alpha"] for text in texts] == [[0.5], [0.9]]
    for text in texts:
        mcs_sweep.run(text, tmp_path / "again.zarr", progress=False)
    again, times = mcs_sweep.load(tmp_path / "again.zarr"), ["amp_seconds", "amp_cpu_seconds"]
    xr.testing.assert_equal(again.drop_vars(times), first.drop_vars(times))
    assert again.specs == first.specs


@pytest.mark.parametrize(
    "model, ending",
    [({"solver_gain": None, "solver_cap": math.inf}, "toml"), ({"solver_steps": [math.inf, None]}, "json")],
)
def test_odd_values_survive_in_a_spec(model, ending):
    spec = read_spec({"model": model, "grid": {"alpha": [0.5]}, "amp": {"method": f"{__name__}:Guess"}, "se": {}})
    ((found, text),) = spec_files(xr.Dataset(attrs=Manifest.fresh(spec).attrs()))
    assert (found, read_spec(text)) == (ending, spec)


def test_failures_are_listed_and_text_from_the_store_stays_text(visit):
    dataset = simulated({"rho": 0.6}, with_theory=False, alpha=[0.5, 1.0], solver=["memory"], seed={"count": 3})
    dataset, spec = dataset.assign_coords(solver=[MARKUP]), json.loads(dataset.spec)
    spec["grid"]["solver"] = [MARKUP]
    dataset = without_runs(dataset, (dataset.alpha == 1) & (dataset.seed == 1), Status.ERROR)
    failures = [{"part": "amp", "cause": MARKUP, "cells": [4]}, {"part": "amp", "cause": "not selected", "cells": [2]}]
    spec["model"]["prior"] = MARKUP
    dataset[MARKUP] = dataset.amp_seconds.assign_attrs(long_name=MARKUP)
    dataset.attrs |= {
        "failures": json.dumps(failures),
        "versions": json.dumps({MARKUP: [MARKUP]}),
        "spec": json.dumps(spec),
        "specs": json.dumps([spec]),
    }
    page = visit(dataset.sel(seed=[0, 1]))
    assert page.evaluate("window.ran") is None
    assert (page.locator("script").count(), page.locator("img:not(figure img)").count()) == (2, 0)
    for place in ("header", "#readout", "#boundaries", "#failures", "#variables", "#versions"):
        assert MARKUP in page.text_content(place)
    assert tomllib.loads(page.text_content("#spec pre"))["model"]["prior"] == MARKUP
    assert f"α = 1, solver = {MARKUP}, seed = 1" in page.inner_text("#failures")
    assert "not selected" not in page.inner_text("#failures")
    page.set_viewport_size({"width": 320, "height": 800})
    assert page.evaluate(CUT, ["Width"]) == []


@pytest.mark.parametrize("folder", ["/home/ada/my (old) code/", "C:\\Users\\ada\\"])
def test_a_failure_names_the_users_file_and_not_its_folder(folder):
    dataset = simulated({"rho": 0.6}, with_theory=False, alpha=[0.5, 1.0])
    failures = [{"part": "amp", "cause": f"ValueError: bad (/2) ({folder}mine.py, line 7)", "cells": [1]}]
    ((_, cause, _, _),) = _failures(dataset.assign_attrs(failures=json.dumps(failures)))
    assert cause == "ValueError: bad (/2) (mine.py, line 7)"


def test_one_point_with_an_infinite_line(visit):
    values = readout(visit(theory({"rho": 0.3, "alpha": 1.0, "channel": "abs"})))
    assert (values["alpha_easy"], values["phase"]) == ("Infinity", "hard")


def test_the_diagram_has_round_ticks_and_joins_no_two_transitions():
    deltas, alphas = [1e-6, 1e-5, 1e-4, 1e-3], {"start": 0.01, "stop": 1.5, "step": 0.01}
    dataset = theory({"rho": 0.1, "aspect": 100}, delta=deltas, alpha=alphas)
    data = explorer_data(dataset, dataset.mcs.boundaries())
    noise, alpha = (axis["ticks"] for axis in data["axes"])
    assert [text for _, text in noise] == ["10⁻⁶", "10⁻⁵", "10⁻⁴", "10⁻³"]
    assert alpha[:3] == [(19.5, "0.2"), (39.5, "0.4"), (59.5, "0.6")]
    assert data["breaks"][0]["values"] == [0, 0, 1, 0]


def test_a_large_diagram_is_thinned_to_true_cells_and_says_so():
    rho, alpha = (xr.DataArray(np.arange(1, 501), dims=name) for name in ("rho", "alpha"))
    data = explorer_data(xr.Dataset({"se_nmse": 1000 * rho + alpha}, {"rho": rho, "alpha": alpha}), xr.Dataset())
    rhos, alphas = (axis["values"] for axis in data["axes"])
    assert data["fields"][0]["values"] == [1000 * r + a for r in rhos for a in alphas]
    assert len(rhos) * len(alphas) <= 100_000
    assert f"{len(rhos)} of 500 rho" in data["note"]
