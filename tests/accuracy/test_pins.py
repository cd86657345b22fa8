"""Every case keeps its pinned choices, error and coverage. `make accuracy PIN=1` pins the present ones."""

import json
import os
from pathlib import Path

import pytest

from accuracy.cases import CASES
from accuracy.measure import measure

PINS = Path(__file__).with_name("pins.json")


def pin(name, found):
    pins = json.loads(PINS.read_text()) | {name: found}
    lines = [f"{json.dumps(case)}: {json.dumps(pins[case])}" for case in CASES if case in pins]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


@pytest.mark.parametrize("name", CASES)
def test_pinned(db, name):
    found = measure(db, CASES[name]())
    if os.environ.get("PIN"):
        pin(name, found)
    pinned = json.loads(PINS.read_text())[name]
    # Other SIMD instructions round differently. A gain fails too, so that it gets pinned and cannot be lost again.
    assert found.pop("error") == pytest.approx(pinned.pop("error"), rel=0.02)
    assert found.pop("coverage") == pytest.approx(pinned.pop("coverage"), abs=0.02)
    assert found == pinned
