"""The explorer. Tests that need a browser are skipped without one, unless WIREDYN_BROWSER names it."""

import http.client
import math
import os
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
from wiredyn.explorer.scenarios import Scenarios
from wiredyn.explorer.sliders import knobs_of

MARKUP = '<img src=x onerror="window.ran=1">$$<b>x</b>$$'


def sis(**more):
    """I' = bI(1 - I) - gI + imported, which without imports is logistic."""
    return wd.ContinuousMachine(
        inputs={"imported": wd.Port(default=0.0)},
        states={"I": 0.1},
        params={"b": wd.Parameter(0.3, unit="1/day", doc="Contacts.", bounds=(0, 2)), "g": 0.1, **more},
        outputs=["incidence"],
        dynamics=lambda u, x, p, t: [wd.infection(p.b * u.I * (1 - u.I)) - p.g * u.I + x.imported],
        readout=lambda u, x, p, t: [p.b * u.I * (1 - u.I)],
        infected=["I"],
    )


def logistic(b, t, g=0.1):
    level = 1 - g / b
    return level / (1 + (level / 0.1 - 1) * np.exp(-(b - g) * t))


def cases(b, end=100, g=0.1):
    infected_time = math.log(1 + 0.1 / (1 - g / b) * math.expm1((b - g) * end)) / b
    return logistic(b, end) - 0.1 + g * infected_time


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
        yield playwright.chromium.launch(executable_path=program)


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


def test_curves_r0_and_cases_follow_a_slider_against_the_pinned_baseline(visit):
    page, expect = visit(sis(), {"b": (0.2, 0.6), "imported": None}, tspan=(0, 100), observe=["I"])
    figures, knob = page.locator("#figures"), page.get_by_role("group", name="b", exact=True)
    expect(knob).to_contain_text("1/day")
    expect(knob).to_contain_text("Contacts.")
    knob.get_by_role("slider").press("Home")
    expect(figures).to_contain_text("R₀2baseline 3")
    expect(figures).to_contain_text(f"Averted{cases(0.3) - cases(0.2):.4g}")
    page.get_by_role("button", name="Pin").click()
    expect(figures).to_contain_text("R₀2baseline 2")
    type_in(page, "b", 0.5)
    expect(figures).to_contain_text(f"Averted{cases(0.2) - cases(0.5):.4g}")
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    table = pandas.read_csv(download.value.path())
    assert list(table) == ["t", "I", "I (baseline)"]
    np.testing.assert_allclose(table["I"], logistic(0.5, np.arange(101)), rtol=1e-4)
    np.testing.assert_allclose(table["I (baseline)"], logistic(0.2, np.arange(101)), rtol=1e-4)
    page.get_by_role("button", name="Back").click()
    expect(knob.get_by_role("textbox")).to_have_value("0.2")


def test_a_failed_run_is_a_message_and_the_page_goes_on(visit):
    page, expect = visit(sis(), tspan=(0, 100))
    message = page.locator("#message")
    type_in(page, "b", 3)
    expect(message).to_contain_text("b = 3 (it must be from 0 to 2)")
    type_in(page, "b", 0.4)
    type_in(page, "imported", -1)
    expect(message).to_contain_text("blows up")
    type_in(page, "imported", 0)
    expect(page.locator("#figures")).to_contain_text(f"Cases{cases(0.4):.4g}")
    expect(page.get_by_role("alert")).to_have_count(0)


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
    assert page.get_by_alt_text("Wiring").evaluate("image => image.naturalWidth") > 0
    assert page.get_by_alt_text("Flows").evaluate("image => image.naturalWidth") > 0
    assert page.evaluate("window.ran") is None


def test_it_serves_on_the_loopback_address_until_stopped():
    before = warnings.showwarning
    with wd.explore(sis(), title="Village") as page:
        address = urlsplit(page.url)
        assert address.hostname == "127.0.0.1"
        assert "<h1>Village</h1>" in fetch(page.url)
        assert f'<iframe src="{page.url}"' in page._repr_html_()
        with pytest.raises(OSError, match=f"cannot listen on port {address.port}"):
            wd.explore(sis(), port=address.port)
    assert warnings.showwarning is before
    with socket.create_server(("127.0.0.1", address.port)):
        pass


def test_a_page_from_another_site_cannot_open_the_socket():
    headers = {"Upgrade": "websocket", "Connection": "Upgrade", "Origin": "http://elsewhere.invalid"}
    with wd.explore(sis()) as page:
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


def test_cases_are_at_first_the_first_infection_and_a_short_pulse_counts():
    def flows(u, x, p, t):
        return {
            "left": wd.Flow("I", None, u.I),
            "caught": wd.Flow(None, "I", wd.infection(p.rate * (50 <= t < 50.001))),
        }

    box = wd.ContinuousMachine(states={"I": [0, 0]}, params={"rate": 1000}, flows=flows)
    scenarios = Scenarios(box, None, (0, 100), None, None)
    assert scenarios.cases == "caught"
    assert scenarios.run({"rate": 3000}).total("caught") == pytest.approx(6)


def test_slow_figures_follow_the_curves_and_are_then_not_dimmed(visit, monkeypatch):
    monkeypatch.setattr("wiredyn.explorer.page._QUICK_SECONDS", 0)
    page, expect = visit(sis(), tspan=(0, 100))
    type_in(page, "b", 0.4)
    expect(page.locator("#figures")).to_contain_text(f"Cases{cases(0.4):.4g}")
    expect(page.locator("#figures .bk-Div")).to_have_css("opacity", "1")


def test_a_slider_spans_the_bounds_or_else_a_few_times_the_value():
    knobs = knobs_of(sis(zero=0, below=-2, array=[1, 2], fixed=wd.Parameter(1, bounds=(1, 1))), None)
    spans = {knob.name: (knob.low, knob.high) for knob in knobs}
    assert spans == {"imported": (0, 1), "b": (0, 2), "g": (0, 0.4), "zero": (0, 1), "below": (-8, 8)}
    assert knobs_of(sis(array=[1, 2]), ["array[1]"])[0].value == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sliders": ["bb"]}, "no parameter 'bb'"),
        ({"sliders": {"b": (1, 0)}}, "slider of b needs a finite range"),
        ({"sliders": ["array"]}, r"Name one, as in array\[0\]"),
        ({"observe": ["J"]}, "'J'"),
        ({"cases": "deaths"}, "'deaths'"),
    ],
)
def test_mistakes_are_refused_before_anything_is_served(options, message):
    with pytest.raises(ValueError, match=message):
        wd.explore(sis(array=[1, 2]), **options)


def test_with_inputs_reaches_every_verb():
    machine = wd.ContinuousMachine(
        inputs=["b"],
        states={"I": 0.1},
        dynamics=lambda u, x, p, t: [wd.infection(x.b * u.I * (1 - u.I)) - 0.1 * u.I],
        infected=["I"],
    )
    diagram = wd.Diagram(inputs=["b"])
    diagram.add_box("host", inputs=["b"])
    diagram.autowire()
    for each in (machine, wd.oapply(diagram, machine)):
        for b in (0.2, 0.4):
            assert wd.r0(each.with_inputs({"b": 1}).with_inputs({"b": b})) == pytest.approx(10 * b)
            assert wd.solve(each.with_inputs({"b": b}), (0, 9))["I"][-1] == pytest.approx(
                logistic(b, 9), 1e-5
            )
        with pytest.raises(ValueError, match="input b needs a value"):
            wd.explore(each)
