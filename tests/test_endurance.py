"""Faults in workers, and long use."""

from helpers import dsn, fingerprint, refused
from tools.database import scalar


def test_a_panic_in_a_worker_is_an_ordinary_error(db, ratings):
    db.execute("CREATE FUNCTION panic() RETURNS int AS 'targeted_mc', 'targeted_panic_in_worker' LANGUAGE c")
    refused(db, "SELECT panic()", "XX000", "asked for by a test")
    assert scalar(db, "SELECT count(*) FROM svp_blocks('ratings', blocks => 1)") == 1


def test_eight_clients_for_a_minute_see_no_error_and_no_mixed_model(db, installed, model):
    # Every refresh turns the ratings upside down, so estimates from two fits could not add up to either total.
    db.execute("""
        CREATE TABLE flip AS SELECT false AS flipped;
        CREATE VIEW current AS SELECT row, col, CASE WHEN flipped THEN 100 - value ELSE value END FROM ratings, flip;
        SELECT targeted_fit('live', 'current', blocks => 0, options => '{"effort": "fast"}')""")
    one_model = "SELECT 1 / (max(value) - min(value) <= 4)::int FROM"
    scripts = {
        "predict@10": f"{one_model} generate_series(0, 299) k, targeted_predict('live', k, k % 120) AS value",
        "recommend@10": f"{one_model} generate_series(0, 299, 30) k, targeted_recommend('live', k)",
        "refresh@1": "UPDATE flip SET flipped = NOT flipped;\nSELECT targeted_refresh('live')",
    }
    for name, script in scripts.items():
        (installed.folder / name.split("@")[0]).write_text(script + ";\n")
    before = fingerprint(db, "live")
    report = installed.run("pgbench", "-n", "-c8", "-T60", *(f"--file={name}" for name in scripts), dsn(db))
    assert "aborted" not in report and "duration: 60 s" in report
    assert fingerprint(db, "live") != before
