"""What interventions cost, among 1,000 people over 1,000 days."""

import numpy as np
import pytest

from library import assemble, environments, hosts, larvae, vectors
from library import interventions as measures
from machines import solve


def run(interventions, vector=None, days=(0, 1000)):
    model = assemble(
        host=hosts.seir(turnover=0),
        vector=vector or vectors.si(),
        environment=environments.constant(),
        larvae=larvae.logistic(),
        interventions=interventions,
    )
    return solve(model, days, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "spent"),
    [
        (measures.bed_nets(coverage=0.6, unit_cost=5, start=10, every=400), 3 * 600 * 5),
        (measures.bed_nets(coverage=0.6, unit_cost=5, every=400, stop=400.5), 2 * 600 * 5),
        (measures.bed_nets(coverage=0.6, unit_cost=5, half_life=np.inf), 600 * 5),
        (measures.indoor_spraying(coverage=0.8, unit_cost=2, start=100), 800 * 2),
        (measures.larviciding(coverage=0.5, unit_cost=1, every=300), 4 * 500),
        (measures.mass_treatment(share=0.7, unit_cost=3, every=30, stop=90), 3 * 700 * 3),
        (measures.fumigation(rate=0.1, unit_cost=2, start=5, every=500, duration=10), 2 * 1000 * 2),
    ],
)
def test_a_round_is_paid_for_each_person_that_it_reaches(measure, spent):
    assert run([measure]).total("cost")[-1] == pytest.approx(spent)


def test_a_rounds_cost_is_spread_over_its_duration_or_its_first_day_and_costs_add():
    both = [
        measures.mass_treatment(share=0.5, duration=10, unit_cost=1),
        measures.bed_nets(unit_cost=2, start=5),
    ]
    solution = run(both)
    assert [solution(day)["cost"] for day in (2, 5.5, 8, 11)] == pytest.approx([50, 50 + 1200, 50, 0])


def test_a_vaccine_is_paid_for_as_it_is_given():
    solution = run([measures.vaccination(rate=0.01, unit_cost=4)])
    assert solution.total("cost")[-1] == pytest.approx(4 * solution.total("host.vaccinated")[-1])


@pytest.mark.parametrize("efficacy", [0.5, {"a": 0.5, "b": 0.1}])
def test_nets_are_paid_for_once_however_many_species_they_stop(efficacy):
    solution = run([measures.bed_nets(efficacy=efficacy, unit_cost=5)], dict.fromkeys("ab", vectors.si()))
    assert solution.total("cost")[-1] == pytest.approx(600 * 5)
