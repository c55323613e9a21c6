"""Make every picture in docs/pictures/: `python docs/pictures.py`, or name the functions to run.

To add a picture, write a function under `@picture` that saves it in PICTURES.
"""

import re
import runpy
import shutil
import sys
from collections.abc import Callable
from contextlib import chdir
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import matplotlib.pyplot as plt
from PIL import Image

from wiredyn import environments, explore, hosts, models, patches, vectors

DOCS = Path(__file__).resolve().parent
PICTURES = DOCS / "pictures"
MAKERS: dict[str, Callable[[], None]] = {}


def picture(make: Callable[[], None]) -> Callable[[], None]:
    MAKERS[make.__name__] = make
    return make


def from_example(script: str, *files: str) -> None:
    """Run a script of examples/, and keep these PNG files from among those that it writes."""
    with TemporaryDirectory() as folder, chdir(folder), patch("sys.argv", [script]):
        runpy.run_path(str(DOCS.parent / "examples" / script), run_name="__main__")
        for file in files:
            # A plot has few colours, and a palette makes its file a third of the size.
            Image.open(file).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(
                PICTURES / file, optimize=True
            )
    plt.close("all")


@picture
def model_diagrams() -> None:
    # These three have the diagram of ross_macdonald.
    for name in set(models.__all__) - {"ross_macdonald_delay", "sis_si", "seir_si"}:
        control = {"nets": 0.6} if name == "imperial" else {}
        getattr(models, name)(**control).draw(PICTURES / f"{name}_diagram.svg")


@picture
def real_places() -> None:
    for name in ("imperial_ages", "net_rebound", "two_species", "two_parasites", "drug_resistance"):
        from_example(f"{name}.py", f"{name}.png")


@picture
def flows_and_steps() -> None:
    models.treated_mosquitoes().draw(PICTURES / "treated_mosquitoes_flows.svg", view="flows")
    from_example("two_parasites.py", "two_parasites_flows.png")
    from_example("weekly_spraying.py", "weekly_spraying.png")


@picture
def converted_units() -> None:
    from_example("drug_and_parasites.py", "drug_and_parasites_diagram.png")


@picture
def stochastic() -> None:
    from_page(DOCS / "filtering.md", filtering="filtering.png", searches="searches.png")
    from_example("elimination.py", "elimination.png")


@picture
def inference() -> None:
    from_page(DOCS / "fitting.md", posterior="posterior.png")


@picture
def model_runs() -> None:
    from_example("ross_macdonald.py", "ross_macdonald_delay.png")
    for name in ("sis_si", "sia_si", "seir_seasons", "treated_mosquitoes"):
        from_example(f"{name}.py", f"{name}.png")


@picture
def two_patches() -> None:
    boxes = {"host": hosts.sis(), "vector": vectors.si(), "environment": environments.constant()}
    patches([[1, 0], [0.2, 0.8]], **boxes).diagram.draw(PICTURES / "two_patches.svg")


@picture
def seasonal_travel() -> None:
    from_example("seasonal_travel.py", "seasonal_travel.png")


def from_page(page: Path, **files: str) -> None:
    """Run a page's Python blocks, and keep files that they write: `stem="file"` is saved under that stem."""
    with TemporaryDirectory() as folder, chdir(folder), plt.rc_context({"figure.figsize": (6.4, 3.2)}):
        exec("".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
        for stem, file in files.items():
            shutil.copy(file, PICTURES / f"{stem}{Path(file).suffix}")
    plt.close("all")


@picture
def first_pages() -> None:
    from_page(DOCS.parent / "README.md", readme_chart="chart.svg", readme_runs="runs.png")
    from_page(
        DOCS / "tutorial.md",
        cholera_diagram="cholera.svg",
        cholera_flows="flows.svg",
        cholera_run="cholera.png",
    )


@picture
def how_to_guides() -> None:
    guides = DOCS / "how-to"
    from_page(guides / "from-equations.md", howto_dengue="dengue.svg")
    from_page(guides / "extend-a-box.md", howto_extended="extended.png")
    from_page(guides / "changing-transmission.md", howto_rt="rt.png")
    from_page(guides / "choose-a-model.md", howto_profiles="profiles.png")
    from_page(guides / "from-other-tools.md", howto_compared="compared.png")
    from_page(guides / "write-a-paper.md", howto_chart="chart.svg")


@picture
def gallery() -> None:
    """The examples whose pictures only the gallery shows."""
    for name in ("drug_and_parasites", "net_coverage", "new_model", "own_box", "reproduction_maps"):
        from_example(f"{name}.py", f"{name}.png")


@picture
def analysis_and_fitting() -> None:
    from_example("sensitivity.py", "sensitivity.png")
    from_example("fit_cases.py", "fit_cases.png")


@picture
def tipping_and_choosing() -> None:
    from_page(DOCS / "continuation.md", backward_bifurcation="branches.png")
    from_page(DOCS / "optimizing.md", best_control="control.png")
    from_example("budget.py", "budget.png")
    from_example("programme.py", "programme.png")


@picture
def explorer() -> None:
    """It needs Playwright, and chromium on the PATH."""
    from playwright.sync_api import expect, sync_playwright

    with explore("sis_si", tspan=(0, 730)) as served, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1400, "height": 1090})
        page.goto(served.url)
        expect.set_options(timeout=120_000)
        expect(page.locator("#figures")).to_contain_text("R₀")
        page.get_by_label("Swap vector").select_option("vectors.sei")
        page.get_by_role("button", name="Pin").click()
        page.get_by_label("Add an intervention").select_option("interventions.bed_nets")
        field = page.get_by_role("group", name="bed_nets.start").get_by_role("textbox")
        field.fill("120")
        field.press("Enter")
        field.blur()
        expect(page.get_by_role("button", name="Show bed_nets")).to_be_visible()
        expect(page.locator("body:not(.busy) #figures:not(.pending)")).to_contain_text("fewer")
        page.wait_for_timeout(500)
        shot = Image.open(BytesIO(page.screenshot())).convert("RGB")
    shot.quantize(256, Image.Quantize.MAXCOVERAGE).save(PICTURES / "explorer.png", optimize=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - MAKERS.keys():
        sys.exit(f"There is no picture {', '.join(unknown)}. Choose from: {', '.join(MAKERS)}.")
    plt.switch_backend("agg")
    PICTURES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or MAKERS:
        MAKERS[name]()
