"""The README and the manual say what the generated tables do, and stay short."""

import re
from pathlib import Path

import pytest

from tests.studies import summary
from tests.studies.common import markdown

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))


def test_every_headline_figure_is_that_of_a_table():
    readme = (ROOT / "README.md").read_text()
    text = " ".join(readme.partition("## Headline figures")[2].partition("\n## ")[0].split())
    agreement = re.search(r"^\| Cox.* \| (\S+) \|$", (ROOT / "docs" / "validation.md").read_text(), re.MULTILINE)[1]
    for phrase in [*summary.headlines(), f"to {agreement}"]:
        assert phrase in text
        text = text.replace(phrase, "")
    assert re.findall(r"\S*\d\S*", text) == []


@pytest.mark.parametrize("name", summary.SUMMARIES)
def test_a_summary_is_that_of_the_present_tables(name):
    assert (summary.TABLES / f"{name}.md").read_text() == markdown(summary.SUMMARIES[name]())


def test_figures_are_picked_by_row_column_and_place(tmp_path, monkeypatch):
    (tmp_path / "toy.md").write_text(
        markdown([{"n": "a \\| 1", "x": "1.5, 2,000", "Refused": 9}, {"n": "b", "x": "3.0, 4.0 (7 refused)"}])
    )
    monkeypatch.setattr(summary, "TABLES", tmp_path)
    assert summary.figures("toy").tolist() == [1.5, 2000, 3, 4]
    assert summary.figures("toy", "x", without="b", place=1).tolist() == [2000]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_is_short_with_its_tables(page):
    text = re.sub(r'--8<-- "(.+)"', lambda found: (page.parent / found[1]).read_text(), page.read_text())
    assert len(re.findall(r"\S*\w\S*", text)) <= 2500
