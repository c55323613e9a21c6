"""From a slider's move or a swap to the new curves on the screen. It needs Playwright, and chromium."""

import shutil
from statistics import median

from benchmarks.measure import within
from wiredyn import explore, models

# It changes a control, and waits for the answer. The second frame begins once the first is painted.
CHANGE = """([selector, isSwap]) => new Promise((done) => {
    const control = document.querySelector(selector)
    const start = performance.now()
    const seconds = () => done((performance.now() - start) / 1000)
    const watcher = new MutationObserver(() => {
        if (document.body.classList.contains("busy")) return
        watcher.disconnect()
        requestAnimationFrame(() => requestAnimationFrame(seconds))
    })
    watcher.observe(document.body, {attributeFilter: ["class"]})
    if (isSwap) control.selectedIndex = control.length - 1
    else control.stepUp()
    control.dispatchEvent(new Event(isSwap ? "change" : "input", {bubbles: true}))
})"""
SLIDER = "[data-box=host] [type=range]:not([data-name$=susceptibility])"
AT_REST = "body:not(.busy) #figures:not(.pending) .value"


def rows():
    from playwright.sync_api import sync_playwright

    moves, swaps = {}, {}
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(120_000)

        def seconds_for(selector, is_swap=False):
            page.wait_for_selector(AT_REST)
            return page.evaluate(CHANGE, [selector, is_swap])

        for name in models.__all__:
            with explore(name) as served:
                page.goto(served.url)
                moves[name] = median(seconds_for(SLIDER) for _ in range(11))
                box = "host" if name == "seir_direct" else "vector"
                swaps[name] = seconds_for(f"[data-action=swap][data-name={box}]", is_swap=True)
                page.wait_for_selector(AT_REST)
    largest = moves.pop("imperial")
    yield within("A slider's move, until it is painted (the slowest small model)", max(moves.values()), 0.25)
    yield within("The same for the Imperial model", largest, 0.25)
    yield within("A swap of a box, until it is painted (the slowest model)", max(swaps.values()), 3)
