"""The tour names only code that exists, and its example prints what it shows."""

import doctest
import re
from pathlib import Path

TOUR = Path(__file__).parents[2] / "docs" / "learning" / "tour.md"
NAMED_LINK = re.compile(r"\[`([\w.]+)`\]\(([^)]+\.py)\)")


def test_each_link_opens_the_file_that_defines_its_name():
    links = NAMED_LINK.findall(TOUR.read_text())
    assert len(links) > 25
    for dotted, path in links:
        source = (TOUR.parent / path).read_text()
        for name in dotted.split("."):
            assert re.search(rf"^ *(def|class) {name}\b|^{name} = ", source, re.MULTILINE), f"{dotted} in {path}"


def test_the_example_prints_what_it_shows():
    failed, attempted = doctest.testfile(str(TOUR), module_relative=False)
    assert attempted
    assert not failed
