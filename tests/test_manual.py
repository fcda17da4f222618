import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "doc").glob("*.md"))]


def programs(page):
    """The page's Python blocks that stand alone: those that start with an import."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in blocks if block.startswith(("import ", "from "))]


@pytest.mark.slow_except("architecture.md")
@pytest.mark.parametrize("page", list(filter(programs, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page):
    for program in programs(page):
        exec(compile(program, page.name, "exec"), {})


def test_links_lead_to_files():
    broken = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
        if not (page.parent / re.sub(r"^gallery/(.*)", r"../examples/\1.py", target)).exists()
    ]
    assert not broken


def test_each_paper_that_is_cited_is_in_the_bibliography():
    listed = re.findall(
        r"^(\w+), .*\((\d{4})\)$", (ROOT / "doc/bibliography.md").read_text("utf-8"), re.M
    )
    source = " ".join(path.read_text("utf-8") for path in (ROOT / "skcovprec").rglob("*.py"))
    pattern = r"([A-Z][a-z]+)(?:, [A-Z][a-z]+)*(?: and [A-Z][a-z]+| et al\.) \(?(\d{4})"
    assert set(re.findall(pattern, " ".join(source.split()))) == set(listed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_timings_stand_on_the_benchmarks_page(page):
    timings = re.findall(r"\d (?:s|ms|µs|seconds|CPU.\w+)\b", page.read_text(encoding="utf-8"))
    assert not timings or page.name in ("benchmarks.md", "README.md")
