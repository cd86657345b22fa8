"""Puts one known block into any table, real or generated."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from tools.matrices import Block, Cells, joined

Patch = Literal["rank 2", "stuck", "copied"]
Ring = Literal["new accounts", "hijacked accounts", "two camps"]
PATCHES: tuple[Patch, ...] = "rank 2", "stuck", "copied"
RINGS: tuple[Ring, ...] = "new accounts", "hijacked accounts", "two camps"
COVER = 20
SLIPS = 0.1


@dataclass
class Implant:
    cells: Cells
    block: Block


def with_patch(cells: Cells, size: tuple[int, int], patch: Patch, seed: int = 0) -> Implant:
    """Over some columns, some rows follow two factors of their own, stick at their medians, or repeat one another."""
    random = np.random.default_rng(seed)
    rows, cols = (
        random.permutation(np.unique(ids))[:count] for ids, count in zip((cells.rows, cells.cols), size, strict=True)
    )
    inside = np.isin(cells.rows, rows) & np.isin(cells.cols, cols)
    values = cells.values.astype(float)
    if patch == "stuck":
        values[inside] = pd.Series(values).groupby(cells.rows).transform("median")[inside]
    elif patch == "copied":
        values[inside] = pd.Series(values[inside]).groupby(cells.cols[inside]).transform("first")
    else:
        left, right = (random.normal(size=(ids.max() + 1, 2))[ids[inside]] for ids in (cells.rows, cells.cols))
        pattern = np.einsum("ik,ik->i", left, right) * 0.5**0.5 + random.normal(0, 0.1, len(left))
        values[inside] = values.mean() + values.std() * pattern
    return Implant(Cells(cells.rows, cells.cols, values), (rows, cols))


def with_ring(cells: Cells, size: tuple[int, int], ring: Ring, seed: int = 0, fill: float = 0.8) -> Implant:
    """Accounts give the top mark to most of the same items, or form two camps that push half of them each way.
    Now and then one is a mark off. A new account also has some ordinary cells, as cover."""
    random = np.random.default_rng(seed)
    is_hijacked = ring == "hijacked accounts"
    accounts = (
        random.permutation(np.unique(cells.rows))[: size[0]]
        if is_hijacked
        else cells.rows.max() + 1 + np.arange(size[0])
    )
    well_known = np.argsort(-np.bincount(cells.cols), kind="stable")[: min(1500, len(np.unique(cells.cols)))]
    items = random.permutation(well_known)[: size[1]]
    i, j = (random.random(size) < fill).nonzero()
    is_up = (i % 2 == j % 2) | (ring != "two camps")
    low, high = cells.values.min(), cells.values.max()
    off = min(1, high - low) * (random.random(len(i)) < SLIPS)
    parts = [Cells(accounts[i], items[j], np.where(is_up, high - off, low + off)), cells]
    if not is_hijacked:
        cover = cells.take(random.choice(np.flatnonzero(~np.isin(cells.cols, items)), COVER * size[0]))
        parts.append(Cells(np.tile(accounts, COVER), cover.cols, cover.values))
    every = joined(*parts)
    first = np.unique(every.rows * (every.cols.max() + 1) + every.cols, return_index=True)[1]
    return Implant(every.take(first), (accounts, items))
