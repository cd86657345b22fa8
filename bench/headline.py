"""One figure for each job, over data that the settings were not chosen on, as far as there is any."""

import warnings
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bench import collection, future, implants, peers, tables
from bench.collection import CASES, known_cells
from bench.harness import Bench
from bench.imputers import IMPUTERS
from bench.ratings import GRIDS, call, rmse
from bench.smoothers import SMOOTHERS, fills, periods
from bench.summary import Job, Outcome, report
from tools.database import fetch_cells
from tools.implants import PATCHES, RINGS, Implant, with_patch, with_ring
from tools.matrices import Cells, Floats, f_score

HIDDEN = 0.2
# How many moments are lost together, as a share of a series' length.
LOSSES = {"single cells": 0, "lost runs": 0.025}
# The shares of the rows and of the columns that a patch takes.
PATCH = 0.15, 0.25
# Settings were chosen on all of these. docs/benchmarks.md says where they are from.
EVENT_FILES = "online-retail-events", "ml-100k"


def completed(bench: Bench, train: Cells, test: Cells) -> Floats:
    bench.load("train", train)
    bench.load("test", test)
    with bench.connect() as db:
        found = fetch_cells(db, call())
    assert np.array_equal(found.rows, test.rows) and np.array_equal(found.cols, test.cols)
    return found.values


def completing(bench: Bench) -> Job:
    """An error is the RMSE over the standard deviation. Penalties are chosen on the test cells, which favours peers."""

    def outcome(name: str, cells: Cells) -> Outcome:
        train, test = cells.split(HIDDEN)
        mean, spread = train.values.mean(), train.values.std()
        # The grids of penalties are made for values of about the size of ratings.
        scaled = Cells(train.rows, train.cols, (train.values - mean) / spread)

        def error(estimates: Floats) -> float:
            return rmse(test, (mean + spread * estimates).clip(train.values.min(), train.values.max()))

        errors = [rmse(test, completed(bench, train, test)), error(peers.row_and_column_means(scaled, test))]
        errors += [np.nanmin([error(peer(scaled, test, each)[1]) for each in grid]) for peer, grid in GRIDS.values()]
        errors.append(error(peers.run_myfm(scaled, test, 100)[1]))
        return Outcome("{}, {} × {}".format(name, *peers.shape(train, test)), [each / spread for each in errors])

    others = ["row and column means", *(f"tuned {name.split()[0]}" for name in GRIDS), "myFM"]
    return Job("completing a matrix", "error", others, (outcome(*c) for c in islice(collection.matrices(), CASES)))


def filling_series(bench: Bench) -> Job:
    """An error is the mean over the series of the RMSE over the standard deviation. We are told no order or period.
    Each peer gets the better of two periods on the test cells, which favours it."""

    def outcome(name: str, truth: pd.DataFrame, loss: str) -> Outcome:
        length, random = max(1, round(LOSSES[loss] * len(truth))), np.random.default_rng(zlib.crc32(name.encode()))
        runs = np.arange(len(truth)) // length
        is_lost = np.arange(runs[-1] + 1) < HIDDEN * (runs[-1] + 1)
        hidden = truth.notna() & np.column_stack([random.permutation(is_lost)[runs] for _ in truth])
        given, test = truth.mask(hidden), known_cells(truth.where(hidden).to_numpy())
        ours = given.to_numpy(copy=True)
        ours[test.rows, test.cols] = completed(bench, known_cells(given.to_numpy()), test)

        def error(filled: pd.DataFrame | Floats) -> float:
            """NaN if a cell has no answer, rather than excusing that cell."""
            squares = ((truth - filled) ** 2).where(hidden, 0).sum(skipna=False) / hidden.sum()
            return float((squares**0.5 / truth.std()).mean(skipna=False))

        errors, scaled = [error(ours)], (given - given.mean()) / given.std()
        # The Kalman filter's matrices are tiny, and threads only slow it.
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore")
            for tries in fills(scaled, periods(truth)):
                errors.append(np.nanmin([error(given.mean() + given.std() * filled) for filled in tries]))
        return Outcome("{}, {} × {}, {}".format(name, *truth.shape, loss), errors)

    cases = (case for several in (False, True) for case in islice(collection.series(several), CASES // 2))
    return Job("gaps in series", "error", SMOOTHERS, (outcome(*c, loss) for c in cases for loss in LOSSES))


def filling_tables(bench: Bench) -> Job:
    outcomes = (
        Outcome("{}, {} × {}".format(case.name, *case.truth.shape), list(tables.compare(bench, case).error))
        for case in islice(collection.wide_tables(), CASES)
    )
    return Job("holes in a wide table", "error", ["mean or mode", *IMPUTERS], outcomes)


def recommending(bench: Bench) -> Job:
    sets = [(name, events, not collection.is_fresh(name.split("/")[1])) for name, events in collection.logs()]
    sets.append(("dslabs/movielens", future.films(), True))
    for name, path in bench.named_files(EVENT_FILES, ["row", "col", "time"]):
        sets.append((name, future.as_events(pd.read_csv(path), "row", "col", "time"), True))

    def outcomes() -> Iterator[Outcome]:
        for name, events, is_development in sets:
            for _, hits, *gains in future.compare(bench, name, events):
                # Where only new items count, "buy again" is left with its filler of best sellers.
                figures = [gain if isinstance(gain, float) else gains[1] for gain in gains]
                yield Outcome(f"{name}, {hits}", np.array(figures).tolist(), is_development)

    return Job("recommending for the next period", "NDCG@10", future.PEERS, outcomes())


def finding_blocks(bench: Bench) -> Job:
    def cases() -> Iterator[tuple[str, Implant]]:
        for name, cells in islice(collection.matrices(least_cols=20), CASES // 3):
            height, width = (round(share * size) for share, size in zip(PATCH, peers.shape(cells, cells), strict=True))
            for patch in PATCHES:
                yield f"{name}, {patch}, {height} × {width}", with_patch(cells, (height, width), patch)
        for name, events in collection.logs():
            rows, cols = np.unique([events.rows, events.cols], axis=1)
            for ring in RINGS[:2]:
                yield f"{name}, {ring}", with_ring(Cells(rows, cols, np.ones(len(rows))), implants.RING, ring)

    def outcome(name: str, case: Implant) -> Outcome:
        ours, *others = implants.scores(bench, case)
        naive = f_score(case.block, [implants.outlying_lines(case)])
        return Outcome(name, [ours, naive, *others], not collection.is_fresh(name.split("/")[1].split(",")[0]))

    others = ["outlying lines", "published SVP", "spectral biclustering", "greedy dense subgraphs"]
    return Job("finding a known block", "F-score", others, (outcome(*case) for case in cases()))


def headline_matrices(bench: Bench) -> None:
    report(completing(bench))


def headline_series(bench: Bench) -> None:
    report(filling_series(bench))


def headline_tables(bench: Bench) -> None:
    report(filling_tables(bench))


def headline_future(bench: Bench) -> None:
    report(recommending(bench))


def headline_blocks(bench: Bench) -> None:
    report(finding_blocks(bench))


def headline(bench: Bench) -> None:
    report(*(job(bench) for job in (completing, filling_series, filling_tables, recommending, finding_blocks)))


EACH_JOB = [headline_matrices, headline_series, headline_tables, headline_future, headline_blocks]
