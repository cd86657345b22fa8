"""Every frozen install script must lead, by ALTER EXTENSION UPDATE, to what a new install gives."""

import json
import re

import pytest

from helpers import column, copy_by_dump, load_fixture, rows
from tools.database import connect, scalar
from tools.server import ROOT, running

FROZEN = sorted(script for script in (ROOT / "sql").iterdir() if script.name.count("--") == 1)
VERSION = re.search(r"default_version = '(.*)'", (ROOT / "targeted_mc.control").read_text())[1]
CATALOG = """
    SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::text),
           (SELECT pg_get_functiondef(oid) FROM pg_proc WHERE oid = objid AND prokind = 'f')
    FROM pg_depend WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'targeted_mc')
    ORDER BY 1"""


def test_this_version_is_frozen_and_is_the_crates():
    assert ROOT / f"sql/targeted_mc--{VERSION}.sql" in FROZEN
    assert f'\nversion = "{VERSION}"\n' in (ROOT / "Cargo.toml").read_text()
    meta = json.loads((ROOT / "META.json").read_text())
    assert meta["version"] == meta["provides"]["targeted_mc"]["version"] == VERSION


@pytest.mark.parametrize("script", FROZEN, ids=lambda script: script.name)
def test_frozen_script_upgrades_to_the_present_sql(db, installed, script):
    present, version = rows(db, CATALOG), script.stem.split("--")[1]
    # `make install` writes the present SQL under the present version's name, so the frozen text takes its place here.
    place = installed.extensions / script.name
    original = place.read_text()
    place.write_text(script.read_text())
    try:
        db.execute(f"DROP EXTENSION targeted_mc; CREATE EXTENSION targeted_mc VERSION '{version}'")
    finally:
        place.write_text(original)
    db.execute("ALTER EXTENSION targeted_mc UPDATE")
    assert len(present) > 16 and rows(db, CATALOG) == present, "sql/targeted_mc.sql has drifted: see docs/code.md"


# Each function of 0.1.0, in each of its forms.
RELEASED = [
    "targeted_complete('public.ratings')",
    "svp_discover('public.ratings', blocks => 1)",
    "svp_blocks('public.ratings', blocks => 1)",
    "targeted_info('taste')",
    "targeted_members('taste')",
    "targeted_blocks('taste')",
    "targeted_factors('taste')",
    "targeted_plot('taste')",
    *(
        f"{function}('taste', {row}, {col})"
        for function in ("targeted_predict", "targeted_explain")
        for row in ("'viewer 1'", "7")
        for col in ("'1'", "1")
    ),
    "targeted_recommend('taste', 'viewer 1')",
    "targeted_recommend('taste', 7)",
    "targeted_recommend_new('taste', '{1}', '{5}')",
    "targeted_recommend_new('taste', ARRAY[1], '{5}')",
    "targeted_similar('taste', 'col', '1')",
    "targeted_similar('taste', 'col', 1)",
]


def test_a_database_that_depends_on_every_function_is_updated_and_restored(db, server, installed):
    db.execute("DROP EXTENSION targeted_mc; CREATE EXTENSION targeted_mc VERSION '0.1.0'")
    load_fixture(db, server, "format_1")
    for k, call in enumerate(RELEASED):
        db.execute(f"""CREATE VIEW view{k} AS SELECT * FROM {call}; CREATE MATERIALIZED VIEW kept{k} AS TABLE view{k};
            CREATE FUNCTION body{k}() RETURNS SETOF text BEGIN ATOMIC SELECT f::text FROM {call} f; END""")
    db.execute("""CREATE VIEW scores AS SELECT method, rmse FROM targeted_evaluate('public.ratings');
        CREATE FUNCTION nightly() RETURNS jsonb RETURN targeted_refresh('taste');
        CREATE FUNCTION another() RETURNS jsonb RETURN targeted_fit('other', 'public.ratings')""")
    unused = """SELECT oid::regprocedure::text FROM pg_proc WHERE probin LIKE '%targeted_mc'
                AND oid NOT IN (SELECT refobjid FROM pg_depend WHERE deptype = 'n')"""
    assert column(db, unused) == []

    def answers(db):
        queries = ["TABLE view{}", "TABLE kept{}", "SELECT body{}()"]
        return [rows(db, query.format(k)) for k in range(len(RELEASED)) for query in queries], rows(db, "TABLE scores")

    before = answers(db)
    db.execute("ALTER EXTENSION targeted_mc UPDATE")
    assert answers(db) == before and all(before[0]) and scalar(db, "SELECT targeted_info('taste')")["format"] == 1
    with running(installed, "updated") as other, connect(other.dsn()) as restored:
        copy_by_dump(server, db, restored)
        assert answers(restored) == before
        assert scalar(restored, "SELECT nightly()")["format"] == scalar(restored, "SELECT another()")["format"] == 2


def test_installs_beside_functions_of_the_same_names(db):
    names = column(db, "SELECT DISTINCT proname FROM pg_proc WHERE probin LIKE '%targeted_mc'")
    db.execute("DROP EXTENSION targeted_mc")
    db.execute(";".join(f"CREATE FUNCTION {name}(point) RETURNS int RETURN 1" for name in names))
    db.execute("CREATE EXTENSION targeted_mc")
    assert scalar(db, "SELECT targeted_fit('model', 'SELECT 1, 1, 1')")["n_observed"] == 1
