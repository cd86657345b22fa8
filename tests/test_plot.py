from xml.etree import ElementTree

import pytest

from helpers import options, refused
from tools.database import load, scalar
from tools.matrices import Planted, Ratings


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
    "name, shown", [("<script>&\"'", "<script>&\"'"), ("\x01é😀", "\ufffdé😀"), ("x" * 999, "x" * 20 + "…")]
)
def test_ids_are_escaped(db, name, shown):
    db.execute("CREATE TABLE cells AS SELECT %s::text AS row, 1 AS col, 1e300 AS value", [name])
    assert {shown, "No blocks"} <= set(draw(db, "cells"))


def test_ratings_are_drawn_by_segment_and_can_be_labelled(db, ratings):
    texts = draw(db, "ratings", options(row_segments=3, col_segments=4))
    assert {"1", "4", "Above or below both averages", "No supported blocks"} <= set(texts)
    svg = scalar(
        db, "SELECT targeted_plot_labelled('model', col_labels => $$SELECT col, 'Film <' || col FROM ratings$$)"
    )
    assert svg.count("Film &#60;") > 20
    refused(db, "SELECT targeted_plot_labelled('model', 'SELECT 1')", "42703", "labels")
