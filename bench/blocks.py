"""Where the search for blocks breaks down, and what it costs where there are none."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bench.harness import Bench, table
from bench.ratings import read_csv
from tools.database import fetch_blocks, scalar
from tools.matrices import Cells, Planted, Ratings, grid_cells, measures

SEEDS = 20
FOUND = 0.95


def constant_patch(seed: int, value: float = 5) -> Planted:
    case = Planted(1.0, (200, 100), rank=100, block_shape=(40, 20), seed=seed)
    case.truth[np.ix_(*case.blocks[0])] = value
    case.cells = grid_cells(case.truth)
    return case


def raised_patches(seed: int) -> Planted:
    case = Planted(1.0, (200, 100), rank=100, count=3, block_shape=(30, 15), seed=seed)
    case.truth = np.random.default_rng(seed).normal(size=case.truth.shape)
    for height, block in enumerate(case.blocks, start=5):
        case.truth[np.ix_(*block)] += height
    case.cells = grid_cells(case.truth)
    return case


def small_exact(seed: int) -> Planted:
    return Planted(0.5, (240, 200), rank=2 + seed % 7, block_shape=(50, 40), seed=seed)


in_noise = partial(Planted, rank=1000, block_rank=5)
CASES: dict[str, Callable[..., Planted]] = {
    "rank 30, 10% observed": partial(Planted, 0.1),
    "rank 30, 5% observed": partial(Planted, 0.05),
    "rank 30, three blocks, 20% observed": partial(Planted, 0.2, count=3),
    "rank 30, three blocks that each share 70 rows with the next": partial(Planted, 0.3, count=3, shared_rows=70),
    "full rank, 45% observed": partial(in_noise, 0.45),
    "full rank, 30% observed": partial(in_noise, 0.3),
    "full rank, 20% observed": partial(in_noise, 0.2),
    "full rank, fully observed, π = 0.35": partial(in_noise, 1.0, pi=0.35),
    "50 × 40 in 240 × 200 of rank 2 to 8": small_exact,
    "three 80 × 30 of rank 1 in 400 × 400 of rank 3": partial(
        Planted, 0.4, (400, 400), rank=3, count=3, block_shape=(80, 30), block_rank=1
    ),
    "15 × 15 in 60 × 60 of rank 4": partial(Planted, 0.8, (60, 60), rank=4, block_shape=(15, 15)),
    "a constant 40 × 20 in 200 × 100 of noise": constant_patch,
    "a 40 × 20 of zeros in 200 × 100 of noise": partial(constant_patch, value=0),
    "three raised 30 × 15 in 200 × 100 of noise": raised_patches,
}


def breakdown(bench: Bench) -> None:
    def row(name: str) -> list[object]:
        scores = []
        for seed in range(SEEDS):
            case = CASES[name](seed=seed)
            bench.load("train", case.cells)
            with bench.connect() as db:
                scores.append(case.f_score(fetch_blocks(db, "svp_discover('train')")))
        return [name, sum(score >= FOUND for score in scores), float(np.median(scores))]

    table(f"Blocks found unasked, on {SEEDS} seeds", ["case", f"F-score ≥ {FOUND}", "median"], map(row, CASES))


def without_blocks(bench: Bench) -> Iterator[tuple[str, Cells]]:
    coded = Planted(0.7, (200, 80), rank=3, count=0, noise=0.3).cells
    coded.values[np.random.default_rng(0).random(len(coded)) < 0.01] = -999
    yield "200 × 80, with 1% of -999", coded
    yield "240 × 200, exact", Planted(0.5, (240, 200), rank=5, count=0).cells
    yield "400 × 400 of noise", Planted(0.5, (400, 400), rank=400, count=0).cells
    yield "1000 × 1000 of rank 5, with noise", Planted(0.4, rank=5, count=0, noise=0.1).cells
    yield "50,000 ratings", Ratings(800, 500).draw(50_000)
    yield "5,000 × 20 measures", grid_cells(measures(5000, 20)).split(0.2)[0]
    for path in bench.files({"row", "col", "value", "split"}):
        yield path.name, read_csv(path)[0]


def search_cost(bench: Bench) -> None:
    def row(name: str, cells: Cells) -> list[object]:
        bench.load("train", cells)
        call = "SELECT count(*) FROM targeted_complete('train', cells => 'SELECT 0, 0', blocks => {})"
        harder = call.format("""NULL, options => '{"effort": "thorough"}'""")
        usual, thorough, without = bench.seconds(call.format("NULL"), harder, call.format(0))
        with bench.connect() as db:
            cut = scalar(db, """SELECT count(*) FROM svp_blocks('train', options => '{"effort": "normal"}')""")
        return [name, cut, usual, usual / without, thorough / without]

    rows = (row(name, cells) for name, cells in without_blocks(bench))
    table(
        "The cost of looking for blocks", ["", "blocks cut", "seconds", "over blocks => 0", "thorough, over that"], rows
    )
