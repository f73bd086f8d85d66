import re

import pytest

from support.data import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub("```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links(page):
    for target in re.findall(r"\]\((?!http)([^)\s]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall("^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    dead = [(p, a) for p, a in links(page) if not p.exists() or (a and a not in anchors(p))]
    assert dead == []


def test_the_readme_leads_to_every_page():
    assert {*PAGES[1:]} <= {path for path, _ in links(PAGES[0])}


def test_the_source_names_pages_that_exist():
    text = "".join(p.read_text(encoding="utf-8") for p in (ROOT / "ekf_slam_ros").rglob("*.py"))
    named = {ROOT / name for name in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named
    assert named <= {*PAGES}
