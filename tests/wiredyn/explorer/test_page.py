"""The served page. Tests that need a browser are skipped without one, unless WIREDYN_BROWSER names it."""

import http.client
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import warnings
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas
import pytest

import wiredyn as wd
from wiredyn.command import main
from wiredyn.explorer.server import Explorer
from wiredyn.explorer.visit import Setup

pytestmark = pytest.mark.slow

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
MARKUP = '<img src=x onerror="window.ran=1">$$<b>x</b>$$'


def fetch(url):
    return build_opener(ProxyHandler({})).open(url, timeout=30).read().decode()


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("WIREDYN_BROWSER")
    if not program:
        pytest.importorskip("playwright")
        program = shutil.which("chromium") or pytest.skip("there is no chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def visit(browser):
    from playwright.sync_api import expect

    expect.set_options(timeout=30_000)
    page, served, asked, errors = browser.new_page(), [], [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))

    def visit(*arguments, **options):
        served.append(wd.explore(*arguments, **options))
        page.goto(served[0].url)
        expect(page.locator("#figures")).to_contain_text("R₀")
        return page, expect

    yield visit
    page.close()
    served[0].stop()
    assert not errors
    assert all(url.startswith((served[0].url, "data:", "blob:")) for url in asked)


def type_in(page, name, value):
    field = page.get_by_role("group", name=name, exact=True).get_by_role("textbox")
    field.fill(str(value))
    field.press("Enter")


def test_a_model_is_chosen_rewired_and_kept_over_a_reload_on_a_phone(visit):
    page, expect = visit()
    figures = page.locator("#figures")
    page.get_by_label("Model", exact=True).select_option("sis_si")
    expect(figures).to_contain_text("among 1,000,000 people")
    page.get_by_role("button", name="Show vector").click()
    expect(page.get_by_label("Box vector")).to_contain_text("d I/dt")
    page.get_by_label("Swap vector").select_option("vectors.treated")
    page.get_by_label("Add an intervention").select_option("interventions.fumigation")
    type_in(page, "fumigation.rate", 0.1)
    treated = wd.vectors.treated(population=1e6, competence=0.1, initial_prevalence=0.1)
    by_hand = wd.models.sis_si([wd.interventions.fumigation(rate=0.1)]).replace(vector=treated)
    cases = f"Cases{wd.solve(by_hand, (0, 365)).total('host.incidence')[-1] / 1000:,.0f}"[:-1]
    expect(figures).to_contain_text(cases)

    diagram = page.get_by_alt_text("Wiring")
    width = diagram.bounding_box()["width"]
    page.get_by_label("Zoom in").click()
    assert diagram.bounding_box()["width"] > 1.2 * width
    page.get_by_role("button", name="Show Python").click()
    expect(page.get_by_role("dialog")).to_contain_text("wd.vectors.treated(")

    page.set_viewport_size({"width": 375, "height": 667})
    page.reload()
    expect(figures).to_contain_text(cases)
    page.get_by_role("searchbox").fill("competence")
    expect(page.get_by_role("slider")).to_have_count(1)
    page.get_by_role("slider").scroll_into_view_if_needed()
    expect(page.locator(".canvas").first).to_be_in_viewport(ratio=1)
    page.get_by_role("button", name="Model as given").click()
    expect(figures).to_contain_text("Averted0As many")


def test_curves_r0_and_cases_follow_a_slider_against_the_pinned_baseline(visit, sis):
    page, expect = visit(sis.machine(), {"b": (0.2, 0.6), "imported": None}, tspan=(0, 100), observe=["I"])
    figures, knob = page.locator("#figures"), page.get_by_role("group", name="b", exact=True)
    expect(knob).to_contain_text("1/day")
    expect(knob).to_contain_text("Contacts.")
    knob.get_by_role("slider").press("Home")
    expect(figures).to_contain_text("R₀2Baseline 3")
    expect(figures).to_contain_text(f"Averted{sis.cases(0.3) - sis.cases(0.2):.4g}")
    page.locator(".canvas").hover()
    expect(page.locator(".bk-tooltip-content").filter(has_text="I (baseline)")).to_contain_text("0.66")
    page.get_by_role("button", name="Pin").click()
    expect(figures).to_contain_text("R₀2Baseline 2")
    type_in(page, "b", 0.5)
    expect(figures).to_contain_text(f"More cases{sis.cases(0.5) - sis.cases(0.2):.4g}")
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    table = pandas.read_csv(download.value.path())
    assert list(table) == ["t", "I", "I (baseline)", "setting", "value", "value (baseline)"]
    np.testing.assert_allclose(table["I"], sis.infected(0.5, np.arange(101)), rtol=1e-4)
    np.testing.assert_allclose(table["I (baseline)"], sis.infected(0.2, np.arange(101)), rtol=1e-4)
    page.get_by_role("button", name="Back").click()
    expect(knob.get_by_role("textbox")).to_have_value("0.2")


def test_a_failed_run_is_a_message_and_the_page_goes_on(visit, sis):
    page, expect = visit(sis.machine(unused=1), tspan=(0, 100))
    message = page.locator("#message")
    knob = page.get_by_role("group", name="b", exact=True)
    type_in(page, "b", 3)
    expect(knob).to_contain_text("It must be from 0 to 2. The run still uses 0.3.")
    expect(knob.get_by_role("slider")).to_have_attribute("max", "2.0")
    type_in(page, "b", "2/5")
    expect(knob.get_by_role("slider")).to_have_value("0.4")
    type_in(page, "imported", -1)
    expect(message).to_contain_text("blows up")
    page.locator("main").evaluate("pane => pane.scrollTo(0, 1e4)")
    expect(message).to_be_in_viewport()
    type_in(page, "imported", 0)
    expect(page.locator("#figures")).to_contain_text(f"Cases{sis.cases(0.4):.4g}")
    expect(page.get_by_role("alert")).to_have_count(0)
    type_in(page, "unused", 2)
    expect(page.get_by_role("group", name="unused")).to_contain_text("changed none of the curves")


@pytest.mark.filterwarnings("default")
def test_names_stay_text_and_warnings_and_charts_are_shown(visit):
    name = f"={MARKUP}".replace(".", "")
    box = wd.ContinuousMachine(
        states={name: 1.0},
        params={name: wd.Parameter(0.0, unit=MARKUP, doc=MARKUP)},
        dynamics=lambda u, x, p, t: [-p[0]],
        nonnegative=[name],
    )
    diagram = wd.Diagram()
    diagram.add_box("=box")
    page, expect = visit(wd.oapply(diagram, box), title=MARKUP)
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    for rate in (1, 0, 1):
        type_in(page, f"=box.{name}", rate)
        expect(page.get_by_role("alert").filter(has_text=f"negative: =box.{name}")).to_have_count(rate)
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    assert list(pandas.read_csv(download.value.path()))[1] == f"'=box.{name}"
    page.get_by_role("button", name="Show =box").click()
    expect(page.locator("[data-about]")).to_contain_text(f"d {name}/dt")
    assert page.get_by_alt_text("Wiring").evaluate("image => image.naturalWidth") > 0
    assert page.get_by_alt_text("Flows").evaluate("image => image.naturalWidth") > 0
    assert page.evaluate("window.ran") is None


def test_it_serves_on_the_loopback_address_until_stopped(sis):
    before = warnings.showwarning
    with wd.explore(sis.machine(), title="Village") as page:
        address = urlsplit(page.url)
        assert address.hostname == "127.0.0.1"
        assert "<h1>Village</h1>" in fetch(page.url)
        assert f'<iframe src="{page.url}"' in page._repr_html_()
        with pytest.raises(OSError, match=f"cannot listen on port {address.port}"):
            wd.explore(sis.machine(), port=address.port)
    assert warnings.showwarning is before
    with socket.create_server(("127.0.0.1", address.port)):
        pass


def test_a_page_from_another_site_cannot_open_the_socket(sis):
    headers = {"Upgrade": "websocket", "Connection": "Upgrade", "Origin": "http://elsewhere.invalid"}
    with wd.explore(sis.machine()) as page:
        connection = http.client.HTTPConnection("127.0.0.1", urlsplit(page.url).port)
        connection.request("GET", "/ws", headers=headers)
        assert connection.getresponse().status == 403
        connection.close()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT to send")
def test_the_command_prints_its_address_and_ends_on_ctrl_c():
    words = [
        "-m",
        "wiredyn",
        "explore",
        "sis_si",
        "--no-browser",
        "--slider",
        "recovery=1/400:0.1",
        "--set",
        "mortality=0.2",
    ]
    with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, text=True) as command:
        try:
            page = fetch(command.stdout.readline().split()[4])
        finally:
            command.send_signal(signal.SIGINT)
    assert page.count('class="knob"') == 1
    assert command.returncode == 0


@pytest.mark.parametrize(
    ("words", "model", "recovery"),
    [
        ([], "seir_si", 1 / 30),
        (["sis_si", "--set", "recovery=0.2"], "sis_si", 0.2),
        (["sis_si", "--set", "host.I=5"], "", 0.05),
    ],
)
def test_the_command_keeps_a_documented_model_in_the_menu_if_it_can(words, model, recovery, monkeypatch):
    setups = []
    monkeypatch.setattr(Explorer, "wait", Explorer.stop)
    monkeypatch.setattr(Setup, "check", lambda setup: setups.append(setup))
    assert main(["explore", "--no-browser", *words]) == 0
    (setup,) = setups
    assert setup.first.now.model == model
    assert setup.design(setup.first.now).value_of("host.recovery") == recovery


@pytest.mark.slow
def test_scripts_are_served_locally_whatever_bokeh_is_told(monkeypatch):
    monkeypatch.setenv("BOKEH_RESOURCES", "cdn")
    with wd.explore(wd.models.sis_si()) as served:
        html = build_opener(ProxyHandler({})).open(served.url).read().decode()
    sources = re.findall(r'<script[^>]* src="([^"]*)"', html)
    assert sources
    assert all(source.startswith(("/static/", "static/")) for source in sources)
