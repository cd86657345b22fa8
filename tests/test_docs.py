"""The SQL in the README and the recipes runs, and the demo shows what the README says."""

import re
import subprocess
import sys
from decimal import Decimal

import pytest

from helpers import column, copy_by_dump, rows, wait_until
from tools.database import connect, scalar
from tools.server import ROOT, running

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs/recipes").glob("*.md"))]


def check_output(result, shown):
    """`shown` is as psql prints it. Figures may differ a little between processors."""
    header, _, *lines = [[cell.strip() for cell in line.split("|")] for line in shown.splitlines()]
    assert header == [each.name for each in result.description]
    for line, row in zip(lines, result, strict=True):
        for cell, value in zip(line, row, strict=True):
            if isinstance(value, float | Decimal):
                assert float(cell) == pytest.approx(float(value), rel=0.1, abs=0.02)
            elif value is None:
                assert cell == ""
            else:
                assert cell.replace('"', "") == ("{" + ",".join(value) + "}" if isinstance(value, list) else str(value))


def run_page(db, page, with_cron):
    db.execute((ROOT / "demo/ratings.sql").read_text())
    examples = re.findall(r"```sql\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.DOTALL)
    assert sum(example.count(";\n") for example, _ in examples) > 3
    for example, shown in examples:
        for statement in filter(str.strip, example.split(";\n") if with_cron or "cron." not in example else []):
            result = db.execute(statement)
            if result.description and "job_run_details" not in statement:
                assert result.rowcount > 0, statement
        if shown:
            check_output(result, shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(db, page):
    if page.name == "README.md":
        db.execute("DROP EXTENSION targeted_mc")
    run_page(db, page, with_cron=False)


def test_pages_can_be_followed_in_one_database():
    made = r"(?:targeted_fit\('|CREATE (?:MATERIALIZED VIEW|VIEW|TABLE) )(\w+)"
    names = [name for page in PAGES for name in re.findall(made, page.read_text())]
    assert len(names) > len(PAGES) and sorted(names) == sorted(set(names))


def test_the_refresh_recipe_with_pg_cron_after_dump_and_restore(installed):
    if not installed.has_extension("pg_cron"):
        pytest.skip("this server has no pg_cron")
    settings = {"shared_preload_libraries": "pg_cron", "cron.use_background_workers": "on"}
    with running(installed, "first", settings) as first, running(installed, "second", settings) as second:
        db, restored = connect(first.dsn()), connect(second.dsn())
        db.execute("CREATE EXTENSION targeted_mc")
        run_page(db, ROOT / "docs/recipes/refresh.md", with_cron=True)
        copy_by_dump(first, db, restored)
        for query in "TABLE completed ORDER BY 1, 2", "SELECT targeted_info('taste')", "SELECT command FROM cron.job":
            assert rows(restored, query) == rows(db, query)

        restored.execute("INSERT INTO ratings VALUES ('Newcomer', 'Return to Mars', 5)")
        restored.execute("SELECT cron.alter_job(jobid, '* * * * *') FROM cron.job WHERE jobname LIKE '%nightly'")
        finished = "SELECT status FROM cron.job_run_details WHERE status IN ('succeeded', 'failed')"
        wait_until(lambda: len(column(restored, finished)) >= 2, 90)
        assert set(column(restored, finished)) == {"succeeded"}
        assert scalar(restored, "SELECT basis FROM targeted_explain('taste', 'Newcomer', 'Beyond Titan')") != "col only"
        assert scalar(restored, "SELECT count(*) FROM completed WHERE viewer = 'Newcomer'") == 159


def test_the_demo_finds_its_three_genres():
    command = [sys.executable, "-m", "tools.shell", "demo/ratings.sql", "demo/tour.sql"]
    output = subprocess.check_output(command, cwd=ROOT, text=True)
    assert sorted(re.findall(r"32 \| +1 \| t +\| (\w+)", output)) == ["horror", "science", "western"]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
