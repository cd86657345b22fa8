"""Gaps in series: the error beside naive and published answers, and how the time grows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bench.harness import Bench, table
from tools.matrices import Cells, grid_cells

FILL = "SELECT value, stddev FROM targeted_complete('train', cells => 'test', options => '{}')"
FAST = FILL.replace("{}", '{"effort": "fast"}')


def errors_on(bench: Bench, cells: Cells, is_hidden: np.ndarray) -> list[float]:
    """Of series that are rows: the RMSE and the coverage, and then the RMSE of `fast` and of straight lines."""
    train, test = cells.take(~is_hidden), cells.take(is_hidden)
    bench.load("train", train)
    bench.load("test", test)
    with bench.connect() as db:
        (values, stddevs), (fast, _) = (np.array(db.execute(query).fetchall()).T for query in (FILL, FAST))
    lines = np.full(len(test), train.values.mean())
    for series in np.unique(train.rows):
        own = train.take(train.rows == series)
        order = np.argsort(own.cols)
        lines[test.rows == series] = np.interp(test.cols[test.rows == series], own.cols[order], own.values[order])
    ours, *others = (float(np.sqrt(np.mean((each - test.values) ** 2))) for each in (values, fast, lines))
    return [ours, float(np.mean(np.abs(values - test.values) <= 1.645 * stddevs)), *others]


def gaps(bench: Bench) -> None:
    """Each file named *-masks has series as rows, and a column of 0 and 1 for each way to hide cells."""

    def rows() -> Iterator[list[object]]:
        for path in bench.files({"row", "col", "value"}):
            if "-masks" not in path.name:
                continue
            frame = pd.read_csv(path)
            cells = Cells(frame["row"].to_numpy(), frame["col"].to_numpy(), frame["value"].to_numpy(float))
            for mask in frame.columns.drop(["row", "col", "value"]):
                yield [path.name.split("-masks")[0], mask, *errors_on(bench, cells, frame[mask].to_numpy(bool))]

    table("Gaps in real series", ["table", "mask", "RMSE", "coverage", "fast", "straight line"], rows())


def smooth(points: int, seed: int) -> Cells:
    """Twenty series, each the sum of three waves, less a fifth of their cells."""
    random, ticks = np.random.default_rng(seed), np.arange(points)[:, None]
    waves = sum(np.sin(ticks / random.uniform(20, 300, 20) + random.uniform(0, 6, 20)) for _ in range(3))
    return grid_cells(waves + random.normal(0, 0.05, (points, 20))).split(0.2)[0]


def series_time(bench: Bench) -> None:
    def rows() -> Iterator[list[object]]:
        for seed in range(3):
            bench.load("short", smooth(5000, seed))
            bench.load("long", smooth(50_000, seed))
            call = "SELECT count(*) FROM targeted_complete('{}', options => '{}')".format
            usual, fast, long = bench.seconds(
                call("short", "{}"), call("short", '{"effort": "fast"}'), call("long", "{}")
            )
            yield [seed, usual, fast / usual, long / usual]

    table(
        "Twenty smooth series of 5,000 points",
        ["draw", "seconds", "fast, over that", "50,000 points, over that"],
        rows(),
    )
