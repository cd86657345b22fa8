"""Every frozen install script must lead, by ALTER EXTENSION UPDATE, to what a new install gives."""

import re

import pytest

from helpers import rows
from tools.server import ROOT

FROZEN = sorted(script for script in (ROOT / "sql").iterdir() if script.name.count("--") == 1)
VERSION = re.search(r"default_version = '(.*)'", (ROOT / "targeted_mc.control").read_text())[1]
CATALOG = """
    SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::text),
           CASE classid WHEN 'pg_proc'::regclass THEN pg_get_functiondef(objid) END
    FROM pg_depend WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'targeted_mc')
    ORDER BY 1"""


def test_this_version_is_frozen_and_is_the_crates():
    assert ROOT / f"sql/targeted_mc--{VERSION}.sql" in FROZEN
    assert f'\nversion = "{VERSION}"\n' in (ROOT / "Cargo.toml").read_text()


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
