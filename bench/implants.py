"""Known blocks in real tables: who finds them, what the search costs, and what a ring does to honest estimates."""

import heapq
import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.cluster import SpectralBiclustering

from bench.harness import Bench, table
from bench.ratings import read_csv
from tools.database import fetch_blocks, fetch_cells
from tools.implants import PATCHES, RINGS, Implant, with_patch, with_ring
from tools.matrices import Block, Cells, Indices, Planted, UnrulyRatings, f_score, joined, purchases

SEEDS = 3
FIRST = 10
RING = 50, 30
# The shares of the rows and of the columns that a patch takes.
PATCHED = {
    "yeast": (0.05, 0.2),
    "planetlab-rtt": (0.1, 0.1),
    "hangzhou-metro": (0.15, 0.05),
    "birmingham-parking": (0.2, 0.1),
    "golub": (0.25, 0.05),
}
RATED = "ml-latest-small", "polis-vtaiwan"
EVENTS = "online-retail", "msweb"


def real(bench: Bench, *names: str) -> Iterator[tuple[str, Cells]]:
    """Those of these tables that the data folder has."""
    for path in bench.files({"row", "col", "value"}):
        if (name := path.name.split(".")[0]) in names:
            yield name, joined(*read_csv(path))


def rated(bench: Bench) -> list[tuple[str, Cells]]:
    return [("generated ratings", UnrulyRatings(1000, 2000).draw(100_000)), *real(bench, *RATED)]


def cases(bench: Bench) -> Iterator[tuple[str, list[Implant]]]:
    generated = "generated, rank 30", Planted(0.6, (1000, 200), count=0, noise=0.5).cells
    for name, cells in generated, *real(bench, *PATCHED):
        rows, cols = PATCHED.get(name, (0.1, 0.1))
        size = int(rows * len(np.unique(cells.rows))), int(cols * len(np.unique(cells.cols)))
        yield name, [with_patch(cells, size, patch, seed) for patch in PATCHES for seed in range(SEEDS)]
    for name, cells in rated(bench):
        yield name, [with_ring(cells, RING, ring, seed) for ring in RINGS for seed in range(SEEDS)]
    for name, cells in ("generated events", purchases(4000, 2000, 200_000)), *real(bench, *EVENTS):
        events = Cells(cells.rows, cells.cols, np.ones(len(cells)))
        yield name, [with_ring(events, RING, ring, seed) for ring in RINGS[:2] for seed in range(SEEDS)]


def spectral_biclusters(cells: Cells, is_events: bool) -> list[Block]:
    """The 16 squares of scikit-learn's checkerboard. Holes get the mean, or zero for events."""
    (row_ids, rows), (col_ids, cols) = (np.unique(ids, return_inverse=True) for ids in (cells.rows, cells.cols))
    full = np.full((len(row_ids), len(col_ids)), 0 if is_events else cells.values.mean(), np.float32)
    full[rows, cols] = cells.values
    model = SpectralBiclustering(4, method="log", n_init=3, random_state=0).fit(full)
    return [(row_ids[members[0]], col_ids[members[1]]) for members in map(model.get_indices, range(16))]


def densest(cells: Cells) -> Block:
    """Greedy peeling (Charikar, 2000), with popular columns weighed down as in Fraudar (Hooi et al., 2016)."""
    height = cells.rows.max() + 1
    ends = np.concatenate([cells.rows, height + cells.cols]), np.concatenate([height + cells.cols, cells.rows])
    weights = 1 / np.log(np.bincount(cells.cols)[cells.cols] + 5)
    graph = csr_array((np.tile(weights, 2), ends))
    degrees, mass = graph.sum(axis=1), weights.sum()
    queue = sorted(zip(degrees, range(len(degrees)), strict=True))
    left, densities = np.ones(len(degrees), bool), []
    order: list[int] = []
    while queue:
        degree, node = heapq.heappop(queue)
        if not left[node]:
            continue
        densities.append(mass / (len(degrees) - len(order)))
        order.append(node)
        left[node], mass = False, mass - degree
        edges = slice(graph.indptr[node], graph.indptr[node + 1])
        others = graph.indices[edges]
        degrees[others] -= graph.data[edges]
        for other in others[left[others]].tolist():
            heapq.heappush(queue, (degrees[other], other))
    nodes = np.array(order[np.argmax(densities) :])
    return nodes[nodes < height], nodes[nodes >= height] - height


def dense_subgraphs(cells: Cells) -> list[Block]:
    """Each is the densest once the cells of the earlier ones are gone."""
    found: list[Block] = []
    while len(found) < FIRST and len(cells):
        found.append(densest(cells))
        cells = cells.take(~(np.isin(cells.rows, found[-1][0]) & np.isin(cells.cols, found[-1][1])))
    return found


def outlying_lines(case: Implant) -> Block:
    """The rows and columns with the most unusual means, or the most events. It is told how many to take."""

    def side(ids: Indices, count: int) -> Indices:
        lines = pd.Series(case.cells.values).groupby(ids)
        oddness = lines.size() if np.all(case.cells.values == 1) else (lines.mean() - lines.mean().median()).abs()
        return np.array(oddness.nlargest(count).index)

    return side(case.cells.rows, len(case.block[0])), side(case.cells.cols, len(case.block[1]))


def scores(bench: Bench, case: Implant) -> list[float]:
    """The F-scores of svp_discover, the published method, spectral biclustering and, on events, greedy peeling."""
    is_events = bool(np.all(case.cells.values == 1))
    bench.load("train", case.cells)
    with bench.connect() as db:
        ours = fetch_blocks(db, "svp_discover('train')")[:FIRST]
        paper = json.dumps({"method": "paper", "estimator": "zero_fill", "overlap": True, "max_rank": 1})
        published = fetch_blocks(db, f"svp_discover('train', blocks => {FIRST}, options => '{paper}')")
    peers = published, spectral_biclusters(case.cells, is_events)
    greedy = f_score(case.block, dense_subgraphs(case.cells)) if is_events else np.nan
    return [*(f_score(case.block, found) for found in (ours, *peers)), greedy]


def implants(bench: Bench) -> None:
    def row(name: str, every: list[Implant]) -> list[object]:
        means = np.mean([scores(bench, case) for case in every], axis=0)
        call = "SELECT count(*) FROM svp_discover('train', blocks => {})"
        thorough, without = bench.seconds(call.format("NULL"), call.format(0))
        return [name, len(every), *("" if np.isnan(mean) else f"{mean:.2f}" for mean in means), thorough / without]

    header = ["table", "cases", "svp_discover", "published SVP", "spectral", "greedy", "time over blocks => 0"]
    table("Mean F-score on a known block", header, (row(*case) for case in cases(bench)))


def ring_effect(bench: Bench) -> None:
    def row(name: str, cells: Cells) -> list[object]:
        def squares(train: Cells, effort: str) -> float:
            bench.load("train", train)
            with bench.connect() as db:
                call = f"targeted_complete('train', cells => 'test', options => '{json.dumps({'effort': effort})}')"
                return float(np.sum((fetch_cells(db, f"SELECT * FROM {call}").values - wanted.values) ** 2))

        totals = np.zeros(3)
        for seed in range(2 * SEEDS):
            honest, test = cells.split(0.2, seed)
            ring = with_ring(honest, RING, "new accounts", seed)
            wanted = test.take(np.isin(test.cols, ring.block[1]) & np.isin(test.rows, honest.rows))
            bench.load("test", wanted)
            totals += squares(honest, "normal"), squares(ring.cells, "normal"), squares(ring.cells, "thorough")
        return [name, *map(float, np.sqrt(totals[1:] / totals[0]))]

    title = "Honest rows' RMSE on a ring's columns, over that with no ring"
    table(title, ["table", "normal", "thorough"], (row(*case) for case in rated(bench)))
