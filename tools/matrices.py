"""Matrices with known answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Block = tuple[Indices, Indices]
KINDS = 5


@dataclass
class Cells:
    rows: Indices
    cols: Indices
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def take(self, which: NDArray[Any]) -> "Cells":
        return Cells(self.rows[which], self.cols[which], self.values[which])

    def split(self, share: float, seed: int = 0) -> tuple["Cells", "Cells"]:
        """The cells to fit, and about `share` of them to test on."""
        hidden = np.random.default_rng(seed).random(len(self)) < share
        return self.take(~hidden), self.take(hidden)


def joined(*parts: Cells) -> Cells:
    rows, cols, values = (np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True))
    return Cells(rows, cols, values)


def f_score(block: Block, found: list[Block]) -> float:
    """Over rows and columns, of whichever of those `found` is most like the block."""

    def score(other: Block) -> float:
        hits = np.isin(block[0], other[0]).sum() + np.isin(block[1], other[1]).sum()
        return float(2 * hits / sum(len(side) for side in block + other))

    return max(map(score, found), default=0.0)


def spectral_norm(matrix: Floats) -> float:
    vector = np.ones(matrix.shape[1])
    for _ in range(60):
        vector = matrix.T @ (matrix @ (vector / np.linalg.norm(vector)))
    return float(np.linalg.norm(vector) ** 0.5)


@dataclass
class Planted:
    """The paper's test matrix: low-rank blocks that replace cells of a unit-variance background."""

    observed: float
    shape: tuple[int, int] = (1000, 1000)
    rank: int = 30
    count: int = 1
    block_shape: tuple[int, int] = (100, 100)
    block_rank: int = 2
    pi: float = 1.2
    shared_rows: int = 0
    noise: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(self.seed)
        self.truth = self.gaussian(self.shape, self.rank)
        row_order, col_order = (self.random.permutation(length) for length in self.shape)
        height, width = self.block_shape
        tops = [k * (height - self.shared_rows) for k in range(self.count)]
        self.blocks = [(row_order[top : top + height], col_order[k * width :][:width]) for k, top in enumerate(tops)]
        if self.blocks:
            outside = spectral_norm(self.truth[np.ix_(row_order[tops[-1] + height :], col_order[self.count * width :])])
            for block in self.blocks:
                pattern = self.gaussian(self.block_shape, self.block_rank)
                self.truth[np.ix_(*block)] = pattern * (outside * self.pi**0.5 / spectral_norm(pattern))
        self.seen = self.random.random(self.shape) < self.observed
        rows, cols = self.seen.nonzero()
        self.cells = Cells(rows, cols, self.truth[self.seen] + self.random.normal(0, self.noise, len(rows)))

    def gaussian(self, shape: tuple[int, int], rank: int) -> Floats:
        if rank >= min(shape):
            return self.random.normal(size=shape)
        return self.random.normal(size=(shape[0], rank)) @ self.random.normal(0, rank**-0.5, (rank, shape[1]))

    def relative_error(self, estimates: Cells, block: Block | None = None) -> float:
        """The paper's RelErr over the estimated cells, or over those of one block."""
        if block:
            estimates = estimates.take(np.isin(estimates.rows, block[0]) & np.isin(estimates.cols, block[1]))
        truth = self.truth[estimates.rows, estimates.cols]
        return float(np.sum((estimates.values - truth) ** 2) / np.sum(truth**2))

    def f_score(self, found: list[Block]) -> float:
        """For the planted block that was found least well."""
        return min(f_score(planted, found) for planted in self.blocks)


def measures(records: int, width: int, seed: int = 0) -> Floats:
    """A table of three clusters of records, in units from 0.001 to 1000. Every third column is skewed."""
    random = np.random.default_rng(seed)
    cluster = random.integers(3, size=records)
    centres, slopes = random.normal(size=(3, width)), random.normal(0, 0.5, (3, 2, width))
    local = np.einsum("ik,ikj->ij", random.normal(size=(records, 2)), slopes[cluster])
    table = centres[cluster] + local + random.normal(0, 0.2, (records, width))
    table[:, ::3] = np.exp(0.6 * table[:, ::3])
    return np.asarray((table + np.arange(width) % 2 * 10) * 10.0 ** (np.arange(width) % 7 - 3))


def waves(moments: int, width: int, seed: int = 0) -> Floats:
    """Noisy sine waves about 50, each with a period of its own."""
    random = np.random.default_rng(seed)
    phases = np.arange(moments)[:, None] / random.uniform(4, 12, width) + random.uniform(0, 7, width)
    return np.asarray(50 + 20 * np.sin(phases) + random.normal(0, 2, phases.shape))


def running_totals(moments: int, width: int, seed: int = 0) -> Floats:
    """Meter readings, which only rise."""
    return np.random.default_rng(seed).gamma(2, 5, (moments, width)).cumsum(axis=0)


def grid_cells(table: Floats) -> Cells:
    """Every cell of a full table."""
    rows, cols = np.indices(table.shape).reshape(2, -1)
    return Cells(rows, cols, table.ravel().copy())


def purchases(buyers: int, products: int, count: int, seed: int = 0) -> Cells:
    """About `count` distinct events. A buyer favours the products of their own kind, which is the id modulo `KINDS`."""
    random = np.random.default_rng(seed)
    activity, popularity = random.lognormal(0, 0.8, buyers), random.lognormal(0, 1.0, products // KINDS)
    rows = random.choice(buyers, count, p=activity / activity.sum())
    kinds = np.where(random.random(count) < 0.75, rows % KINDS, random.integers(KINDS, size=count))
    cols = random.choice(len(popularity), count, p=popularity / popularity.sum()) * KINDS + kinds
    rows, cols = np.divmod(np.unique(rows * products + cols), products)
    return Cells(rows, cols, np.ones(len(rows)))


def orders(buyers: int, products: int, count: int, seed: int = 0) -> Cells:
    """A year of events, whose values are their days. Buyers have kinds as in `purchases`, each product sells for a few
    months, and a third of the events repeat one of the buyer's own a few weeks later."""
    random = np.random.default_rng(seed)
    first = purchases(buyers, products, 2 * count, seed)
    days = random.uniform(-30, 395, products)[first.cols] + random.normal(0, 25, len(first))
    chosen = random.permutation(np.flatnonzero((days >= 0) & (days < 365)))[: 2 * count // 3]
    loyalty = random.exponential(size=len(chosen)) ** 2 * (days[chosen] < 360)
    again = random.choice(chosen, count - len(chosen), p=loyalty / loyalty.sum())
    later = days[again] + random.random(len(again)) * np.minimum(120, 365 - days[again])
    return Cells(first.rows[np.r_[chosen, again]], first.cols[np.r_[chosen, again]], np.r_[days[chosen], later])


class Ratings:
    """One to five stars from biases, 24 tastes of falling strength and noise. Activity is log-normal on both axes."""

    def __init__(self, users: int, items: int, seed: int = 0) -> None:
        self.random = random = np.random.default_rng(seed)
        self.activity, self.popularity = random.lognormal(0, 1.0, users), random.lognormal(0, 1.3, items)
        self.tastes = random.normal(size=(users, 24)) * 0.42 * np.arange(1, 25) ** -0.75
        self.traits = random.normal(size=(items, 24))
        self.generosity, self.noise = random.normal(3.5, 0.4, users), 0.75 * random.lognormal(0, 0.2, users)
        self.quality = random.normal(0, 0.4, items) + 0.1 * np.log(self.popularity)

    def draw(self, count: int, users: range | None = None) -> Cells:
        """`count` distinct cells in random order, among all users or some."""
        among, items = np.array(users or range(len(self.activity))), len(self.popularity)
        keys = np.zeros(0, np.int64)
        while len(keys) < count:
            rows = self.random.choice(among, count // 2, p=self.activity[among] / self.activity[among].sum())
            cols = self.random.choice(items, count // 2, p=self.popularity / self.popularity.sum())
            keys = np.sort(np.concatenate([keys, rows * items + cols]))
            keys = keys[np.diff(keys, prepend=-1) > 0]
        rows, cols = np.divmod(self.random.permutation(keys)[:count], items)
        stars = self.generosity[rows] + self.quality[cols] + self.noise[rows] * self.random.normal(size=count)
        for start in range(0, count, 100_000):
            part = slice(start, start + 100_000)
            stars[part] += np.einsum("ij,ij->i", self.tastes[rows[part]], self.traits[cols[part]])
        return Cells(rows, cols, self.distort(rows, cols, stars).round().clip(1, 5))

    def distort(self, rows: Indices, cols: Indices, stars: Floats) -> Floats:
        return stars


class UnrulyRatings(Ratings):
    """Ratings that no factor model generated: each user stretches the scale, has feelings about small franchises, and
    now and then gives a rating at random."""

    def __init__(self, users: int, items: int, seed: int = 0) -> None:
        super().__init__(users, items, seed)
        self.stretch = self.random.lognormal(0, 0.3, users)
        self.franchise = self.random.integers(max(items // 8, 1), size=items)
        self.phases = self.random.uniform(0, 1e4, users)

    def distort(self, rows: Indices, cols: Indices, stars: Floats) -> Floats:
        feeling = 0.4 * np.sin(self.phases[rows] * (1 + self.franchise[cols]) ** 1.5)
        bent = self.generosity[rows] + self.stretch[rows] * 2.5 * np.tanh(
            (stars + feeling - self.generosity[rows]) / 2.5
        )
        return np.where(self.random.random(len(rows)) < 0.02, self.random.integers(1, 6, len(rows)), bent)
