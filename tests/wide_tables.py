"""A table with known holes, and measures of its fills."""

from tools.database import scalar

ALL = "columns => '{*}'"
# A draw from the standard normal distribution.
NORMAL = "sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random())"
PEOPLE = f"""
    SELECT setseed(0.2); CREATE TYPE build AS ENUM ('slight', 'heavy');
    CREATE TABLE people (id int PRIMARY KEY, height numeric(4, 1), weight int, build build, town text, born date);
    INSERT INTO people
    SELECT id, CASE WHEN id % 7 > 0 THEN 170 + 9 * tall END, CASE WHEN id % 5 > 0 THEN 72 + 9 * tall + 2 * noise END,
           CASE WHEN id % 11 > 0 THEN (enum_range(NULL::build))[1 + (tall > 0)::int] END,
           'town ' || id % 3, date '1980-01-07' + 7 * (id * 13 % 200)
    FROM (SELECT id, {NORMAL} AS tall, {NORMAL} AS noise FROM generate_series(1, 200) id) AS drawn"""


def fills(db, model="body"):
    """A digest of all that a model says of the rows of `people`."""
    said = f"""SELECT p.id, targeted_fill('{model}', p), targeted_fill('{model}', p, 3),
                      ARRAY(SELECT targeted_fill_explain('{model}', p)) FROM people p"""
    return scalar(db, f"SELECT md5(string_agg(said::text, '' ORDER BY id)) FROM ({said}) AS said")


def with_holes(db, query, *names, key="id"):
    """The table `whole`, from a query with an `id`, and `given`, which lacks a fifth of the named columns."""
    db.execute(f"SELECT setseed(0.1); CREATE TABLE whole AS {query}; CREATE TABLE given AS TABLE whole")
    db.execute(f"ALTER TABLE given ADD PRIMARY KEY ({key})")
    for name in names:
        db.execute(f"UPDATE given SET {name} = NULL WHERE random() < 0.2")


def over_holes(db, measure, name, arguments=ALL):
    """An aggregate over the holes of one column, in which `f` is the filled row and `w` the true one."""
    filled = f"targeted_impute(NULL::given{', ' if arguments else ''}{arguments})"
    joined = f"{filled} f JOIN given g USING (id) JOIN whole w USING (id)"
    return scalar(db, f"SELECT {measure} FROM {joined} WHERE g.{name} IS NULL")


def right_share(db, name, arguments=ALL):
    return over_holes(db, f"avg((f.{name} IS NOT DISTINCT FROM w.{name})::int)", name, arguments)
