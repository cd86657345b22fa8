"""The SQL in the README and the recipes runs, and the demo shows what the README says."""

import re
import subprocess
import sys
from decimal import Decimal

import pytest

from helpers import column, copy_by_dump, rows, wait_until
from tools.database import connect, scalar
from tools.samples import load_samples
from tools.server import ROOT, running

RECIPES = sorted((ROOT / "docs/recipes").glob("*.md"))
PAGES = [ROOT / "README.md", *RECIPES]
CSV_RECIPE = ROOT / "docs/recipes/impute.md"


def examples(page):
    """Each block of SQL, with the output that is shown for its last statement, if any."""
    return re.findall(r"```sql\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.DOTALL)


def shown_csv():
    return re.search(r"```csv\n(.*?)```", CSV_RECIPE.read_text(), re.DOTALL)[1]


def check_output(result, shown):
    """`shown` is as psql prints it. Figures may differ a little between processors."""
    header, _, *lines = [[cell.strip() for cell in line.split("|")] for line in shown.splitlines()]
    assert header == [each.name for each in result.description]
    for line, row in zip(lines, result, strict=True):
        for cell, value in zip(line, row, strict=True):
            if isinstance(value, float | Decimal):
                last_digit = 10.0 ** -len(cell.partition(".")[2])
                assert float(cell) == pytest.approx(float(value), rel=0.1, abs=0.02)
                assert float(cell) == pytest.approx(float(value), rel=0.03, abs=5.5 * last_digit)
            elif isinstance(value, bool):
                assert cell == "ft"[value]
            elif value is None:
                assert cell == ""
            else:
                assert cell.replace('"', "") == ("{" + ",".join(value) + "}" if isinstance(value, list) else str(value))


def run_example(db, example, file):
    """Gives the last statement's result. `file` is the bytes that a \\copy reads."""
    for statement in filter(str.strip, re.sub(r"(?m)^\\copy .*", r"\g<0>;", example).split(";\n")):
        if copied := re.fullmatch(r"\\copy (\w+) FROM '\S+' (.*)", statement):
            with db.cursor().copy(f"COPY {copied[1]} FROM STDIN {copied[2]}") as copy:
                copy.write(file)
            continue
        result = db.execute(statement)
        if result.description and "job_run_details" not in statement:
            assert result.rowcount > 0, statement
    return result


def run_page(db, page, with_cron):
    db.execute((ROOT / "demo/ratings.sql").read_text())
    assert sum(example.count(";\n") for example, _ in examples(page)) > 3
    for example, shown in examples(page):
        if with_cron or "cron." not in example:
            result = run_example(db, example, shown_csv().encode("cp1252"))
            if shown:
                check_output(result, shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(db, page):
    if page.name == "README.md":
        load_samples(db)
    run_page(db, page, with_cron=False)


def test_what_the_readme_says_of_its_real_results(db):
    load_samples(db)
    db.execute(
        examples(PAGES[0])[0][0].partition(";")[0] + "; CREATE TABLE given AS TABLE movielens EXCEPT TABLE hidden"
    )
    errors = """SELECT sqrt(avg((value - stars) ^ 2)), sqrt(avg((mean - stars) ^ 2))
                FROM targeted_complete('given', cells => 'hidden') JOIN hidden ON row_id::int = viewer AND col_id = film
                LEFT JOIN (SELECT film, avg(stars) AS mean FROM given GROUP BY film) means USING (film)"""
    assert rows(db, errors)[0] == pytest.approx((0.82, 1.00), abs=0.006)
    carriers = """SELECT count(DISTINCT carrier) FROM svp_discover('SELECT plane, airport FROM flights')
                  JOIN flights ON axis = 'row' AND id = plane GROUP BY block ORDER BY block"""
    assert column(db, carriers) == [2] + 9 * [1]


@pytest.mark.parametrize("page", RECIPES, ids=lambda page: page.name)
def test_every_recipe_shows_output_and_all_of_it_is_checked(page):
    checked = [shown for example, shown in examples(page) if shown and "cron." not in example]
    assert len(checked) == page.read_text().count("```text") >= 2
    for example, shown in examples(page):
        last = example.split(";\n")[-2].strip()
        is_question = re.match(r"(SELECT|WITH|EXECUTE) (?!targeted_(re)?fit)", last) and "cron." not in example
        assert shown or not is_question, last


@pytest.mark.parametrize(
    "encoding, has_header, in_file, in_recipe",
    [
        ("utf-8-sig", True, {}, {"'WIN1252'": "'UTF8'"}),
        (
            "utf-8-sig",
            False,
            {},
            {"'WIN1252'": "'UTF8'", "HEADER, ": "", "trim(viewer)": r"trim(ltrim(viewer, U&'\FEFF'))"},
        ),
        ("cp1252", True, {"\n": "\r\n", '"': "'"}, {"QUOTE '\"'": "QUOTE ''''"}),
        ("latin-1", True, {";": "\t", "\t the": "; the"}, {"'WIN1252'": "'LATIN1'", "';'": r"E'\t'"}),
    ],
    ids=["byte-order mark", "byte-order mark and no header", "single quotes", "tabs"],
)
def test_the_csv_recipe_reads_other_files_as_it_advises(db, encoding, has_header, in_file, in_recipe):
    [(example, shown)] = [each for each in examples(CSV_RECIPE) if "\\copy" in each[0]]
    file = shown_csv() if has_header else shown_csv().partition("\n")[2]
    for old, new in in_file.items():
        file = file.replace(old, new)
    for old, new in in_recipe.items():
        assert old in example
        example = example.replace(old, new)
    check_output(run_example(db, example, file.encode(encoding)), shown)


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
        basis = scalar(restored, "SELECT basis FROM targeted_explain('taste', 'Newcomer', 'Beyond Titan')")
        assert basis in ("background", "block")
        assert scalar(restored, "SELECT count(*) FROM completed WHERE viewer = 'Newcomer'") == 159


def test_the_demo_finds_its_three_genres():
    command = [sys.executable, "-m", "tools.shell", "demo/ratings.sql", "demo/tour.sql"]
    output = subprocess.check_output(command, cwd=ROOT, text=True)
    assert sorted(re.findall(r"32 \| +1 \| t +\| (\w+)", output)) == ["horror", "science", "western"]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower()) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (
                f"{page.name}: {anchor}"
            )
