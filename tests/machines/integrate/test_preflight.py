import pytest

from wiredyn import ContinuousMachine, Diagram, Series, oapply, solve


@pytest.mark.parametrize("boxes", [("within", "beyond"), ("beyond", "within")])
@pytest.mark.parametrize(("shift", "missing"), [(60, "t = 100 to 110"), (-5, "t = -5 to 0")])
def test_a_short_table_is_blamed_on_the_box_that_reads_beyond_it(boxes, shift, missing):
    rain = Series([0, 100], [1, 2], name="rain")
    machines = {
        "within": ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [rain(t)]),
        "beyond": ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [rain(t + shift) - u.x]),
    }
    diagram = Diagram()
    for name in boxes:
        diagram.add_box(name)
    with pytest.raises(
        ValueError, match=f"the table rain behind the rate of beyond.x covers .* for {missing}"
    ):
        solve(oapply(diagram, machines), (0, 50))
