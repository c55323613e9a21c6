"""From a slider's move to the new curves on the screen. It needs Playwright, and chromium on the PATH."""

import shutil
from statistics import median

from benchmarks.measure import within
from wiredyn import explore, models

# The second frame begins once the first, which has the new curves, is painted.
MOVE = """factor => new Promise((done) => {
    const [slider, curves] = ["slider0", "curves"].map((name) => Bokeh.documents[0].get_model_by_name(name))
    const start = performance.now(), signal = curves.properties.data.change
    const shown = () => {
        signal.disconnect(shown)
        requestAnimationFrame(() => requestAnimationFrame(() => done((performance.now() - start) / 1000)))
    }
    signal.connect(shown)
    slider.value *= factor
})"""


def rows():
    from playwright.sync_api import expect, sync_playwright

    times = {}
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for name in models.__all__:
            with explore(getattr(models, name)()) as served:
                page.goto(served.url)
                moves = []
                for _ in range(11):
                    expect(page.locator("#figures .bk-Div")).to_have_css("opacity", "1", timeout=60_000)
                    moves.append(page.evaluate(MOVE, 1.02))
                times[name] = median(moves)
    largest = times.pop("imperial")
    yield within("A slider's move, until it is painted (the slowest small model)", max(times.values()), 0.25)
    yield within("The same for the Imperial model", largest, 0.25)
