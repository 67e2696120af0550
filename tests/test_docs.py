import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "kernels/README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_every_test_in_the_table_of_hazards_exists():
    defined = re.findall(r"def test_(\w+)", "".join(path.read_text() for path in ROOT.glob("tests/**/*.py")))
    rows = [line for line in (ROOT / "docs/hazards.md").read_text().splitlines() if line.startswith("| ")]
    for row in rows[1:]:
        names = re.findall(r"`(\w+)`", row.split("|")[3])
        assert names
        assert [name for name in names if not any(name in test for test in defined)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert page.parent.name != "docs" or f"docs/{page.name}" in (ROOT / "README.md").read_text()
