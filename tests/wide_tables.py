"""A table with known holes, and measures of its fills."""

from tools.database import scalar

ALL = "columns => '{*}'"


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
