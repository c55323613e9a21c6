"""Whatever is wrong with a file, the error is a ValueError with the file and the cause."""

import copy
import json
import os
import random
from pathlib import Path

import pytest

from machines import ContinuousMachine, load, oapply, save
from machines.exchange.saved import text
from wiring import Diagram

TEXT = (Path(__file__).parent / "version_1/nested.json").read_text()
# For a longer search: WIREDYN_MUTATIONS=20000 pytest -k mutation
MUTATIONS = int(os.environ.get("WIREDYN_MUTATIONS", 150))


def unsealed(text):
    return {key: value for key, value in json.loads(text).items() if key != "checksum"}


@pytest.fixture
def loaded(tmp_path):
    def write_and_load(content):
        (tmp_path / "model.json").write_text(
            content if isinstance(content, str) else json.dumps(content), "utf-8"
        )
        return load(tmp_path / "model.json")

    return write_and_load


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "not JSON"),
        (TEXT[: len(TEXT) // 2], "truncated"),
        ("<sbml/>", "use from_sbml"),
        ("[1]", "not a saved model"),
        ("[" * 100_000, "nested too deeply"),
        (TEXT.replace('"version": 1', '"version": 3'), "version 3 .* newer .* Upgrade"),
        (TEXT.replace('"a.tank.leak": 0.5', '"a.tank.leak": 0.6'), "edited"),
        (TEXT.replace('"a.tank.leak": 0.5', '"a.tank.leak": NaN'), "NaN, which is no finite number"),
        (TEXT.replace('"a.tank.leak": 0.5', '"a.tank.leak": 1e999'), "no finite number"),
        (TEXT.replace('"a.tank.half"', '"a.tank.leak"'), "'a.tank.leak' twice"),
        (TEXT.replace('"multiply"', '"eval"'), r"'eval'.*machines\[0\].formulas"),
        (TEXT.replace('"weight"', '"wait"'), "unknown field `wait`"),
    ],
    ids=lambda value: value[:12],
)
def test_a_damaged_file_is_refused(loaded, content, cause):
    with pytest.raises(ValueError, match=f"cannot load .*model.json: .*{cause}"):
        loaded(content)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda file: file["parameters"].update({"a.tank.leak": -1}), "in a.tank, .*leak = -1"),
        (lambda file: file["parameters"].update({"a.tank.leak": [1]}), "must be one number"),
        (lambda file: file["parameters"].update({"c.leak": 1}), "no such parameter"),
        (lambda file: file["initial"].clear(), "no value for the state a.tank.level"),
        (lambda file: file["machines"][0]["formulas"][-1].update(of=[0, 99]), "no earlier formula 99"),
        (lambda file: file["machines"][0]["formulas"][-1].update(of=[0]), "cannot take 1"),
        (lambda file: file["machines"][0]["states"][0].update(name="x"), "no state 'level'"),
        (lambda file: file["machines"][0]["states"][0].update(shape=[10**9] * 2), "too large"),
        (lambda file: file["machines"][1]["boxes"][0].update(machine=1), "not filled by an earlier"),
        (lambda file: file["machines"][1]["wires"][0].update(source="x.y"), "no box 'x'"),
    ],
)
def test_a_file_that_makes_no_sense_is_refused(loaded, edit, cause):
    edit(file := unsealed(TEXT))
    with pytest.raises(ValueError, match=f"model.json: .*{cause}"):
        loaded(file)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("strains", '"wild", "resistant"', '"wild"', "labels of the state I do not fit"),
        ("strains", '"wild", "resistant"', '"wild", "wild"', "'wild' of I is there twice"),
        ("strains", '"symbol": "S_h"', '"staged": true', "S is said to have stages"),
        ("strains", '"implied_unit"', '"unit": "kg", "implied_unit"', "both a unit and an implied_unit"),
        ("erlang", '"before_junctions": 1', '"before_junctions": 0', "differs only in its stages"),
        ("reported", '"each"', '"noise"', "share of the flow seen goes with each"),
        ("product", '"moved": [{"name": "S"}', '"moved": [{"name": "X"}', "no state 'X'"),
        ("host", '"turnover"', '"birthdays"', "notes name the parameter birthdays"),
        ("host", '"birth_parameter"', '"model"', "unknown field `model`"),
    ],
)
def test_the_fields_of_version_2_are_checked(loaded, name, old, new, cause):
    original = (Path(__file__).parent / f"version_2/{name}.json").read_text()
    before, _, after = original.rpartition(old) if name == "host" else original.partition(old)
    with pytest.raises(ValueError, match=f"model.json: .*{cause}"):
        loaded(unsealed(before + new + after))


def test_a_file_may_be_laid_out_anew_or_edited_without_its_checksum(loaded):
    assert loaded("\ufeff" + json.dumps(json.loads(TEXT), indent=4, sort_keys=True)).params["a.leak"] == 0.5
    assert loaded(unsealed(TEXT.replace('"a.tank.leak": 0.5', '"a.tank.leak": 2'))).params["a.leak"] == 2


def tower(height, width):
    floors = [
        {"kind": "composite", "boxes": [{"name": f"b{k}", "machine": below} for k in range(width)]}
        for below in range(height)
    ]
    return {
        "format": "wiredyn",
        "version": 1,
        "parameters": {},
        "initial": {},
        "machines": [{"kind": "box"}, *floors],
    }


def test_a_short_file_cannot_ask_for_a_huge_model(loaded, monkeypatch):
    assert loaded(tower(64, 1)).state_names == ()
    for file, cause in ((tower(65, 1), "64 deep"), (tower(30, 10), "200,000 boxes")):
        with pytest.raises(ValueError, match=cause):
            loaded(file)
    monkeypatch.setattr(text, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="too large"):
        loaded(TEXT)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    machine, diagram = ContinuousMachine(), Diagram()
    diagram.add_box("a")
    for _ in range(65):
        machine = oapply(diagram, machine)
    with pytest.raises(ValueError, match="64 deep"):
        save(machine, tmp_path / "model.json")


def places(value):
    """Every list or object in it, with each of its keys."""
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


ODD = [None, True, -1, 0, 1, 2, 10**9, 10**400, 1e308, 0.5, "", "nan", "inf", "a.b", "*", [], [0], [2, 2], {}]


def mutated(file, draw):
    everywhere = list(places(file))
    owner, key = draw.choice(everywhere)
    # A value of the same kind gets past the schema, to the checks of meaning.
    alike = [each[k] for each, k in everywhere if type(each[k]) is type(owner[key])]
    action = draw.randrange(6)
    if action == 0:
        del owner[key]
    elif action == 1 and isinstance(owner, list):
        owner.insert(key, copy.deepcopy(owner[key]))
    elif action == 1:
        other, field = draw.choice([(each, k) for each, k in everywhere if isinstance(each, dict)])
        owner[field] = copy.deepcopy(other[field])
    else:
        owner[key] = copy.deepcopy(draw.choice(ODD if action == 2 else alike))
    return file


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the wire .* also has the weight")
def test_a_mutation_loads_as_a_machine_or_is_refused(kind, loaded, tmp_path):
    original, refused = kind[2].read_text(), 0
    for seed in range(MUTATIONS):
        draw, file = random.Random(seed), unsealed(original)
        for _ in range(draw.choice([1, 1, 2, 4])):
            file = mutated(file, draw)
        try:
            machine = loaded(file)
        except ValueError as error:
            assert "model.json" in str(error)
            refused += 1
        else:
            save(machine, tmp_path / "again.json")
            assert load(tmp_path / "again.json").state_names == machine.state_names
    assert MUTATIONS / 2 < refused < MUTATIONS


@pytest.mark.slow
def test_a_mutation_of_the_bytes_is_refused_unless_it_changes_nothing(kind, tmp_path):
    original, path = kind[2].read_bytes(), tmp_path / "model.json"
    for seed in range(MUTATIONS):
        draw = random.Random(seed)
        at = draw.randrange(len(original))
        path.write_bytes(
            original[:at] + draw.randbytes(draw.randrange(2)) + original[at + draw.choice([1, 1, 9999]) :]
        )
        try:
            load(path)
        except ValueError as error:
            assert "model.json" in str(error)
        else:
            assert json.loads(path.read_bytes()) == json.loads(original)
