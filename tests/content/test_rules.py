"""A setting or a signal that is only half added must not pass unnoticed."""

import re
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

from sensieve import detectors
from sensieve.config import Config
from sensieve.config.settings import Rule
from sensieve.content import rules
from sensieve.content.stage import ContentStage
from sensieve.core.state.packing import pack
from sensieve.detectors.gaussian import Gaussian
from sensieve.protocol import candidates
from sensieve.protocol.scored import SCORED
from sensieve.protocol.signals import SIGNALS
from signals import fleet, noise

READ_FOR_EACH_READING = {"match", "missing"}


def test_every_key_of_a_rule_reaches_its_row_or_a_detector():
    read = set()

    class Recording(Rule):
        def __getattribute__(self, name):
            read.add(name)
            return super().__getattribute__(name)

        def __post_init__(self):
            """Being validated is no use."""

    for name in detectors.NAMES:
        rule = Recording(detector=name)
        rules.as_rows([rule], [detectors.build(rule)])
    unused = set(Rule.__struct_fields__) - read - READ_FOR_EACH_READING
    assert not unused, "add a column in content/rules.py, or read it in a detector"


def test_every_column_of_a_rule_is_read_by_the_content_stage():
    package = Path(rules.__file__).parents[1]
    files = [*package.glob("content/*.py"), *package.glob("scoring/*.py")]
    source = "".join(file.read_text() for file in files if file.name != "rules.py")
    assert [name for name in rules.RULE.names if not re.search(rf'rule\.{name}\b|rules\["{name}"]', source)] == []


def test_every_key_of_a_rule_is_documented():
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").rglob("*.md"))
    assert [key for key in Rule.__struct_fields__ if not re.search(rf"`{key}[` ]", manual)] == []


def test_a_detector_cannot_give_a_signal_that_the_table_lacks(monkeypatch):
    def score(self, states, slots, readings, chosen):
        readings["signal"][chosen] = len(SIGNALS)

    monkeypatch.setattr(Gaussian, "score", score)
    with pytest.raises(ValueError, match=r"not in protocol/signals\.py"):
        ContentStage(Config(detector="gaussian")).process(fleet({"a": noise(3)}))


def block():
    [block] = ContentStage(Config()).process(fleet({"a": noise(200)})).blocks
    return block


@pytest.mark.parametrize("field", ["signal", "event"])
def test_a_candidate_with_an_unknown_code_is_refused(field):
    rows = block().scored()
    rows[field][0] = 200
    [data] = candidates.encode(structs.replace(block(), rows=pack(rows)))
    with pytest.raises(ValueError, match=f"unknown {field}; upgrade the context workers"):
        candidates.decode(data)


def test_a_candidate_of_a_foreign_layout_is_refused():
    rows = np.zeros(len(block().ids), [("time", "i8")])
    [data] = candidates.encode(structs.replace(block(), rows=pack(rows)))
    with pytest.raises(ValueError, match="lacks the field 'score'"):
        candidates.decode(data)


def test_a_candidate_with_a_field_from_a_later_release_is_taken_without_it():
    rows = block().scored()
    wider = np.zeros(len(rows), [("novelty", "f8"), *SCORED.descr])
    wider[list(SCORED.names)] = rows
    [data] = candidates.encode(structs.replace(block(), rows=pack(wider)))
    assert candidates.decode(data).scored().tobytes() == rows.tobytes()
