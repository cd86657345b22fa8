"""Every frozen install script must lead, by ALTER EXTENSION UPDATE, to what a new install gives."""

import json
import re

import pytest

from helpers import check_recorded_answers, column, copy_by_dump, load_fixture, rows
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
CALLS_OF_0_1 = [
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
# And those that 0.2.0 added.
CALLS_OF_0_2 = [
    *CALLS_OF_0_1,
    "targeted_impute(NULL::ratings)",
    "targeted_evaluate_columns('public.ratings')",
    "svp_segments('public.ratings')",
    "targeted_segments('of_events')",
    "targeted_segment('of_events', 'row', '39')",
    "targeted_segment('of_events', 'row', 39)",
    "targeted_segment_traits('of_events')",
    "targeted_plot_labelled('of_events')",
    *(
        f"{function}('of_events', {row}, {col})"
        for function in ("targeted_score", "targeted_because")
        for row in ("'2'", "2")
        for col in ("'6'", "6")
    ),
]
# Uses of the functions that write, or whose results hold timings.
OTHERS_OF_0_1 = """
    CREATE VIEW scores AS SELECT method, rmse FROM targeted_evaluate('public.ratings');
    CREATE FUNCTION nightly() RETURNS jsonb RETURN targeted_refresh('taste');
    CREATE FUNCTION another() RETURNS jsonb RETURN targeted_fit('other', 'public.ratings')"""
OTHERS_OF_0_2 = f"""{OTHERS_OF_0_1};
    CREATE VIEW lists AS SELECT method, ndcg FROM targeted_evaluate_ranking('public.bought');
    CREATE VIEW step AS SELECT targeted_shard_step(0, '', 1, 1, 1);
    CREATE FUNCTION anew() RETURNS jsonb RETURN targeted_refit('taste');
    CREATE FUNCTION catch_up() RETURNS int
    RETURN targeted_update('of_events', '{{2}}') + targeted_update('of_events', ARRAY[2])"""


def install_release(db, server, version):
    db.execute(f"DROP EXTENSION targeted_mc; CREATE EXTENSION targeted_mc VERSION '{version}'")
    if version == "0.2.0":
        load_fixture(db, server, "release_0_2_0")


@pytest.mark.parametrize(
    "version, calls, others",
    [("0.1.0", CALLS_OF_0_1, OTHERS_OF_0_1), ("0.2.0", CALLS_OF_0_2, OTHERS_OF_0_2)],
    ids=["0.1.0", "0.2.0"],
)
def test_a_database_that_depends_on_every_function_is_updated_and_restored(
    db, server, installed, version, calls, others
):
    install_release(db, server, version)
    db.execute("DROP TABLE IF EXISTS answers")
    load_fixture(db, server, "format_1")
    for k, call in enumerate(calls):
        db.execute(f"""CREATE VIEW view{k} AS SELECT * FROM {call}; CREATE MATERIALIZED VIEW kept{k} AS TABLE view{k};
            CREATE FUNCTION body{k}() RETURNS SETOF text BEGIN ATOMIC SELECT f::text FROM {call} f; END""")
    db.execute(others)
    unused = """SELECT oid::regprocedure::text FROM pg_proc WHERE probin LIKE '%targeted_mc'
                AND oid NOT IN (SELECT refobjid FROM pg_depend WHERE deptype = 'n')"""
    assert column(db, unused) == []

    def answers(db):
        queries = ["TABLE view{}", "TABLE kept{}", "SELECT body{}()"]
        return [rows(db, query.format(k)) for k in range(len(calls)) for query in queries], rows(db, "TABLE scores")

    before = answers(db)
    db.execute("ALTER EXTENSION targeted_mc UPDATE")
    assert answers(db) == before and all(before[0]) and scalar(db, "SELECT targeted_info('taste')")["format"] == 1
    with running(installed, "updated") as other, connect(other.dsn()) as restored:
        copy_by_dump(server, db, restored)
        assert answers(restored) == before
        assert scalar(restored, "SELECT nightly()")["format"] == scalar(restored, "SELECT another()")["format"] == 3


def test_each_kind_of_model_from_0_2_0_keeps_its_answers_and_its_updated_rows(db, server):
    install_release(db, server, "0.2.0")
    db.execute("ALTER EXTENSION targeted_mc UPDATE")
    check_recorded_answers(db)
    infos = rows(db, "SELECT model, info, targeted_info(model::regclass) FROM infos")
    for _, then, now in infos:
        for block, today in zip(then.pop("blocks", []), now["blocks"], strict=True):
            assert block.items() <= today.items() and today["evidence"] is None
    assert len(infos) == 11 and all(then.items() <= now.items() for _, then, now in infos)

    # Rows 2 and 39 were updated by 0.2.0.
    for source in "stars", "parted", "bought", "skewed", "waves":
        db.execute(f"UPDATE {source} SET row = 38 WHERE row = 1; DELETE FROM {source} WHERE row = 39 AND col > 3")
    for model, then, _ in infos:
        source = then["source"] if " " in then["source"] else f"TABLE {then['source']}"
        grid = "SELECT r, c FROM unnest('{1, 2, 38, 39}'::int[]) r, generate_series(1, 6) c"
        truth = rows(db, f"{grid} WHERE (r::text, c) IN (SELECT s.row::text, col FROM ({source}) s) ORDER BY 1, 2")
        mirrors = rows(db, f"{grid} WHERE (c::text, r) IN (SELECT s.row::text, col FROM ({source}) s)")
        update, refresh = f"targeted_update('{model}', '{{1, 38, 39}}')", f"targeted_refresh('{model}')"
        for change in [refresh] if model == "mirrored" else [update, refresh]:
            db.execute(f"SELECT {change}")
            held = rows(db, f"{grid} WHERE targeted_score('{model}', r, c) IS NULL ORDER BY 1, 2")
            assert held == truth or (model == "mirrored" and set(held) == {*truth, *mirrors}), change


def test_format_3_keeps_its_answers_and_its_fills(db, server):
    load_fixture(db, server, "format_3")
    check_recorded_answers(db)
    fills = """SELECT draw, f::text
               FROM unnest('{NULL, 1}'::int[]) draw, people p, targeted_fill('of_people', p, draw) f
               WHERE p.id % 5 = 0 OR p.id % 7 = 0
               UNION ALL
               SELECT draw, f::text
               FROM unnest('{NULL, 1}'::int[]) draw, panel p, targeted_fill('of_panel', p, draw) f
               WHERE p.level IS NULL"""
    assert set(rows(db, fills)) == set(rows(db, "TABLE fills")) and len(rows(db, fills)) > 50
    for model in *column(db, "SELECT DISTINCT model FROM answers"), "of_people", "of_panel":
        assert scalar(db, f"SELECT targeted_refresh('{model}')")["n_observed"] > 50


def test_installs_beside_functions_of_the_same_names(db):
    names = column(db, "SELECT DISTINCT proname FROM pg_proc WHERE probin LIKE '%targeted_mc'")
    db.execute("DROP EXTENSION targeted_mc")
    db.execute(";".join(f"CREATE FUNCTION {name}(point) RETURNS int RETURN 1" for name in names))
    db.execute("CREATE EXTENSION targeted_mc")
    assert scalar(db, "SELECT targeted_fit('model', 'SELECT 1, 1, 1')")["n_observed"] == 1
