"""Whatever the docs or the source point to is there."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCE_FOLDERS = ("services", "benchmarks", "examples", "deploy")
SOURCE_SUFFIXES = (".py", ".toml", ".yml", ".yaml", ".json", ".html", ".js")

CODE_BLOCK = re.compile(r"^ *```.*?^ *```$", re.MULTILINE | re.DOTALL)
INLINE_CODE = re.compile(r"`[^`]*`")
LINK = re.compile(r"\]\(([^)\s]+)\)")
HEADING = re.compile(r"^#+ (.*)", re.MULTILINE)
# A path from the repository's root, which is not the tail of a URL or of a longer path. It may have an anchor.
PATH = re.compile(r"(?<![\w./-])(?:services|docs|tests|benchmarks|examples|deploy)/[\w./*-]*(?:#[\w-]+)?")


def name_of(path):
    return str(path.relative_to(ROOT))


def anchors_in(page):
    """Return the anchors that GitHub gives the page's headings. A repeated heading gets a number."""
    anchors = set()
    for heading in HEADING.findall(CODE_BLOCK.sub("", page.read_text())):
        plain = re.sub(r"[^\w -]", "", LINK.sub("", heading).lower()).replace(" ", "-")
        anchor = plain
        repeats = 0
        while anchor in anchors:
            repeats += 1
            anchor = f"{plain}-{repeats}"
        anchors.add(anchor)
    return anchors


def is_there(file, anchor):
    if not file.exists():
        return False
    return not anchor or (file.suffix == ".md" and anchor in anchors_in(file))


def broken_links(page):
    prose = INLINE_CODE.sub("", CODE_BLOCK.sub("", page.read_text()))
    broken = []
    for link in LINK.findall(prose):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = link.partition("#")
        file = page.parent / path if path else page
        if not is_there(file, anchor):
            broken.append(link)
    return broken


def missing_paths(text):
    missing = []
    for mention in PATH.findall(text):
        path, _, anchor = mention.partition("#")
        path = path.rstrip(".")  # it may end a sentence
        files = ROOT.glob(path) if "*" in path else [ROOT / path]
        if not any(is_there(file, anchor) for file in files):
            missing.append(mention)
    return missing


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_link_and_anchor_of_a_page_resolves(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_path_that_a_page_names_exists(page):
    assert missing_paths(page.read_text()) == []


def test_every_path_that_the_source_names_exists():
    missing = {}
    for folder in SOURCE_FOLDERS:
        for file in (ROOT / folder).rglob("*"):
            if file.suffix in SOURCE_SUFFIXES and (paths := missing_paths(file.read_text())):
                missing[name_of(file)] = paths
    assert missing == {}


def test_the_readme_links_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in LINK.findall((ROOT / "README.md").read_text())}
    assert [name_of(page) for page in PAGES if page not in linked] == ["README.md"]


def test_a_wrong_link_anchor_or_path_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `[context]` table\n```\n# A comment\n```\n"
        "[a](#the-context-table) [b](page.md) [c](https://example.com/docs/x) [d](#a-comment) [e](gone.md)"
    )
    assert broken_links(page) == ["#a-comment", "gone.md"]
    assert missing_paths(page.read_text()) == []
    assert missing_paths("See docs/schemas. Not `services/gone.py` or docs/*.gone") == [
        "services/gone.py",
        "docs/*.gone",
    ]
