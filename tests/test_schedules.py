"""Seeded random schedules of writers, refreshes and rollbacks. No step may wait or fail, and no change may be lost.

One thread takes all the steps, so a step that waited for another session would wait until `lock_timeout` failed it.
SCHEDULES sets how many seeds each kind of source gets.
"""

import os
import random

import pytest

from helpers import column, dsn, options, rows
from tools.database import connect, scalar

LEVELS = ["READ COMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
COLUMNS = "(row int, col int, value float8, writer int)"
# Writers crowd on a few rows, of which the last two are new, and on columns of which some are new.
BUSY_ROWS, COLS = [1, 2, 3, 41, 42, 98, 99], 36
GRID = f"unnest(ARRAY{BUSY_ROWS}) r, generate_series(1, {COLS}) c"
STATEMENT_TRIGGERS = """
    CREATE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS
    $$ BEGIN PERFORM targeted_update('shop', ARRAY(SELECT row FROM changed)); RETURN NULL; END $$;
    CREATE TRIGGER added AFTER INSERT ON orders REFERENCING NEW TABLE AS changed EXECUTE FUNCTION keep_up();
    CREATE TRIGGER altered AFTER UPDATE ON orders REFERENCING NEW TABLE AS changed EXECUTE FUNCTION keep_up();
    CREATE TRIGGER removed AFTER DELETE ON orders REFERENCING OLD TABLE AS changed EXECUTE FUNCTION keep_up()"""
# Foreign partitions have no transition tables.
ROW_TRIGGER = """
    CREATE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS
    $$ BEGIN PERFORM targeted_update('shop', ARRAY[OLD.row, NEW.row]); RETURN NULL; END $$;
    CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON orders FOR EACH ROW EXECUTE FUNCTION keep_up()"""
KINDS = {
    "events": ("SELECT row, col FROM orders", False, False),
    "values": ("SELECT row, col, value FROM orders", False, False),
    "totals": ("SELECT row, col, sum(value) FROM orders GROUP BY 1, 2", False, False),
    "foreign": ("SELECT row, col, value FROM orders", True, False),
    "sharded": ("orders", True, True),
}


def make_shop(db, kind):
    source, is_foreign, sharded = KINDS[kind]
    if is_foreign:
        db.execute(f"""CREATE EXTENSION postgres_fdw; CREATE TABLE there {COLUMNS};
            CREATE SERVER back FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{db.info.host}', port '5432',
                dbname '{db.info.dbname}', extensions 'targeted_mc');
            CREATE USER MAPPING FOR CURRENT_USER SERVER back;
            CREATE TABLE orders {COLUMNS} PARTITION BY RANGE (row); CREATE TABLE here PARTITION OF orders DEFAULT;
            CREATE FOREIGN TABLE far PARTITION OF orders FOR VALUES FROM (2) TO (99)
                SERVER back OPTIONS (table_name 'there')""")
    else:
        db.execute(f"CREATE TABLE orders {COLUMNS}")
    db.execute("""INSERT INTO orders SELECT r, c, 1 + (r * c) % 5, (r + c) % 4
                  FROM generate_series(1, 60) r, generate_series(1, 24) c WHERE (7 * r + c * c) % 3 = 0""")
    db.execute(f"SELECT targeted_fit('shop', '{source}', {options(effort='fast', sharded=sharded)})")
    db.execute(ROW_TRIGGER if is_foreign else STATEMENT_TRIGGERS)


class Writer:
    """Changes only its own lines of the source, so that without the trigger no two writers would conflict."""

    def __init__(self, db, number, chance):
        self.db, self.number, self.chance, self.level, self.has_savepoint = db, number, chance, None, False

    def change(self):
        draw = self.chance
        row, value = draw.choice(BUSY_ROWS), draw.randint(1, 5)
        some = f"writer = {self.number} AND row = {row} AND col % 3 = {draw.randrange(3)}"
        added = [(draw.choice(BUSY_ROWS), draw.randint(1, COLS), value, self.number) for _ in range(draw.randint(1, 2))]
        insert = f"INSERT INTO orders VALUES {', '.join(map(str, added))}"
        # Serializable transactions that search the source can fail each other with no trigger.
        if self.level == "SERIALIZABLE":
            return insert
        return draw.choice(
            [insert, f"DELETE FROM orders WHERE {some}", f"UPDATE orders SET value = {value} WHERE {some}"]
        )

    def next_statement(self):
        if self.level is None:
            self.level, self.has_savepoint = self.chance.choice(LEVELS), False
            return f"BEGIN ISOLATION LEVEL {self.level}; {self.chance.choice(['', 'SELECT 1'])}"
        savepoint = "ROLLBACK TO mark" if self.has_savepoint else "SAVEPOINT mark"
        [statement] = self.chance.choices([self.change(), "COMMIT", "ROLLBACK", savepoint], [5, 4, 1, 1])
        self.has_savepoint |= statement == savepoint
        self.level = None if statement in ("COMMIT", "ROLLBACK") else self.level
        return statement

    def step(self):
        self.db.execute(self.next_statement())


def lines(db):
    """The busy rows' lines in the source."""
    cells = "array_agg((col, value)::text ORDER BY col, value)"
    return dict(rows(db, f"SELECT row, {cells} FROM orders WHERE row = ANY (%s) GROUP BY row", BUSY_ROWS))


class Refresher:
    """A snapshot that is taken some steps before the refresh stands for the time that a fit takes."""

    def __init__(self, db, chance):
        self.db, self.chance, self.fitted_lines, self.pending = db, chance, lines(db), self.steps()

    def steps(self):
        while True:
            yield self.db.execute(f"BEGIN ISOLATION LEVEL {self.chance.choice(LEVELS)}")
            yield self.db.execute(self.chance.choice(["SELECT 1", "SELECT count(*) FROM orders"]))
            self.db.execute("SELECT targeted_refresh('shop')")
            seen = lines(self.db)
            yield
            ending = self.chance.choice(["COMMIT", "COMMIT", "COMMIT", "ROLLBACK"])
            self.fitted_lines = seen if ending == "COMMIT" else self.fitted_lines
            yield self.db.execute(ending)

    def step(self):
        next(self.pending)


def check_cells(db):
    held = rows(db, f"SELECT r, c FROM {GRID} WHERE targeted_score('shop', r, c) IS NULL ORDER BY 1, 2")
    known = "c IN (SELECT col_id FROM shop)"
    assert held == rows(
        db, f"SELECT r, c FROM {GRID} WHERE (r, c) IN (SELECT row, col FROM orders) AND {known} ORDER BY 1, 2"
    )


def check_values(db, fitted_lines):
    """A row is as the fit saw it, or else gives what it would if it were updated once more with nothing going on."""
    updated, now = column(db, "SELECT DISTINCT row_id FROM shop WHERE part = 3"), lines(db)
    assert all(now.get(row) == fitted_lines.get(row) for row in BUSY_ROWS if row not in updated)
    estimates = f"SELECT targeted_predict('shop', r, c) FROM {GRID}"
    before = column(db, estimates)
    db.execute("BEGIN")
    db.execute("SELECT targeted_update('shop', %s::int[])", [updated])
    assert column(db, estimates) == before
    db.execute("ROLLBACK")


@pytest.mark.parametrize("seed", range(int(os.environ.get("SCHEDULES", 3))))
@pytest.mark.parametrize("kind", KINDS)
def test_the_model_ends_with_every_committed_change(db, session, installed, kind, seed):
    if KINDS[kind][1] and not installed.has_extension("postgres_fdw"):
        pytest.skip("this server has no postgres_fdw")
    make_shop(db, kind)
    db.execute(f"ALTER DATABASE {db.info.dbname} SET lock_timeout = '5s'")
    chance = random.Random(f"{kind} {seed}")
    writers = [Writer(session(), number, chance) for number in range(4)]
    refresher = Refresher(session(), chance)
    for _ in range(500):
        (refresher if chance.random() < 0.1 else chance.choice(writers)).step()
        # This connection keeps its cache throughout.
        if chance.random() < 0.3:
            check_cells(db)
        if chance.random() < 0.05:
            check_values(db, refresher.fitted_lines)
    while refresher.db.info.transaction_status:
        refresher.step()
    for other in (each.db for each in [refresher, *writers]):
        if other.info.transaction_status:
            other.execute("COMMIT")
        assert not any("model" in notice and "shrunk" not in notice for notice in other.notices)
    with connect(dsn(db)) as fresh:
        for reader in db, fresh, writers[0].db:
            check_cells(reader)
            check_values(reader, refresher.fitted_lines)
    db.execute("SELECT targeted_refresh('shop')")
    assert scalar(db, "SELECT count(*) FROM shop WHERE part >= 3") == 0
    check_cells(db)
