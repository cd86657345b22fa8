from xml.etree import ElementTree

import pytest

from helpers import column, options, refused, rows
from tools.database import load, scalar
from tools.matrices import KINDS, Planted, Ratings, purchases


def draw(db, source, arguments="blocks => NULL"):
    db.execute(f"SELECT targeted_fit('model', %s, {arguments})", [source])
    svg = scalar(db, "SELECT targeted_plot('model')")
    assert len(svg) < 500_000 and "href" not in svg
    root = ElementTree.fromstring(svg)
    assert {element.tag.split("}")[1] for element in root.iter()} <= {"svg", "rect", "text", "g", "path"}
    return [element.text for element in root.iterfind(".//{*}text")]


def test_blocks_are_labelled(db):
    load(db, "cells", Planted(0.5, (300, 300), rank=6, count=2, block_shape=(50, 40), shared_rows=15).cells)
    assert {"1", "2", "Block 1: 50 × 40", "Block 2: 50 × 40", "Estimate"} <= set(draw(db, "cells"))


def test_many_overlapping_blocks_in_a_large_matrix_stay_small(db):
    load(db, "cells", Ratings(5000, 3000).draw(100_000))
    assert any(
        "more not drawn" in text
        for text in draw(db, "cells", "blocks => 12, " + options(row_segments=1, col_segments=1))
    )


@pytest.mark.parametrize(
    "name, shown", [("<script>&\"'", "<script>&\"'"), ("\x01é😀", "\ufffdé😀"), ("x" * 999, "x" * 32 + "…")]
)
def test_ids_are_escaped(db, name, shown):
    db.execute("CREATE TABLE cells AS SELECT %s::text AS row, 1 AS col, 1e300 AS value", [name])
    assert {shown, "No blocks"} <= set(draw(db, "cells"))


def test_ratings_are_drawn_by_segment_and_can_be_labelled(db, ratings):
    texts = draw(db, "ratings", options(row_segments=3, col_segments=4))
    assert {"Above or below both averages", "No supported blocks"} <= set(texts)
    assert [text[8] for text in texts if text.startswith("Segment")] == list("1231234")
    svg = scalar(
        db, "SELECT targeted_plot_labelled('model', col_labels => $$SELECT col, 'Film <' || col FROM ratings$$)"
    )
    assert svg.count("Film &#60;") > 20
    refused(db, "SELECT targeted_plot_labelled('model', 'SELECT 1')", "42703", "labels")


def test_events_are_drawn_against_what_their_counts_predict(db):
    load(db, "cells", purchases(2000, 300, 30_000))
    texts = draw(db, "cells")
    assert {"as often as expected", "four times as often, or more"} <= set(texts)
    for axis, noun in ("row", "rows"), ("col", "columns"):
        members = f"targeted_segments('model', '{axis}')"
        sizes = rows(db, f"SELECT segment, count(*) FROM {members} GROUP BY 1")
        assert len(sizes) == KINDS and {f"Segment {number}: {size} {noun}" for number, size in sizes} <= set(texts)
        assert set(column(db, f"SELECT id FROM {members} WHERE place <= 3")) <= set(texts)
    patches = """SELECT targeted_segment('model', 'row', row) AS r, targeted_segment('model', 'col', col) AS c,
                 count(*) AS n FROM cells GROUP BY 1, 2"""
    lift = "n * sum(n) OVER () / sum(n) OVER (PARTITION BY r) / sum(n) OVER (PARTITION BY c)"
    lifts = column(db, f"SELECT ({lift})::float8 FROM ({patches}) p ORDER BY r, c")
    assert [float(text[:-1]) for text in texts if text.endswith("×")] == pytest.approx(lifts, abs=0.07)
