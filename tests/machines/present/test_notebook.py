from xml.etree import ElementTree

import numpy as np
import pandas as pd

from library import models
from machines import ContinuousMachine, Parameter, fit, oapply, solve
from wiring import Diagram

NASTY = '<script>alert("&")</script>'


def parsed(thing):
    page = ElementTree.fromstring(f"<div>{thing._repr_html_()}</div>")
    assert not [element for element in page.iter() if element.tag.endswith("script")]
    return page, " ".join(page.itertext())


def test_a_composite_shows_its_picture_parameters_and_equations():
    page, text = parsed(models.ross_macdonald())
    assert page.find("{http://www.w3.org/2000/svg}svg") is not None
    assert "host.recovery" in text
    assert "1/day" in text
    assert r"\begin{aligned}" in text


def test_names_and_docs_stay_text_everywhere():
    box = ContinuousMachine(
        states={NASTY: 1},
        outputs=[NASTY],
        params={NASTY: Parameter(1, unit=NASTY, doc=NASTY, symbol=NASTY)},
        dynamics=lambda u, x, p, t: [-p[0] * u[0]],
    )
    diagram = Diagram()
    diagram.add_box(NASTY, outputs=[NASTY])
    fitted = fit(box, pd.Series(np.exp(-np.arange(4.0))), NASTY, {NASTY: (0.1, 3)})
    for thing in (box, oapply(diagram, [box]), solve(box, (0, 1)), fitted):
        assert NASTY in parsed(thing)[1]


def test_a_solution_shows_each_state_from_start_to_end():
    page, _ = parsed(solve(models.ross_macdonald(), (0, 730)))
    rows = {row[0].text: [float(cell.text) for cell in row[1:3]] for row in page.findall("table/tr")[1:]}
    assert np.allclose(rows["host.I"], [0.3, 0.541758])


def test_plain_reprs_are_short():
    model = models.treated_mosquitoes()
    for thing in (model, model.diagram, solve(model, (0, 1))):
        assert 20 < len(repr(thing)) < 300
