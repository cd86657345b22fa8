"""Other libraries. Each gives the seconds of its fit, from data in memory, and its estimates of the test cells."""

import contextlib
import io
import subprocess
import tempfile
import time

import cmfrec
import myfm
import numpy as np
from scipy import sparse

from bench.harness import THREADS, timed
from tools.matrices import Cells, Floats
from tools.server import ROOT

Result = tuple[float, Floats]


def shape(train: Cells, test: Cells) -> tuple[int, int]:
    return int(max(train.rows.max(), test.rows.max())) + 1, int(max(train.cols.max(), test.cols.max())) + 1


def row_and_column_means(train: Cells, test: Cells) -> Floats:
    """A term for each row plus one for each column, by alternating means."""
    height, width = shape(train, test)
    row_counts, col_counts = np.bincount(train.rows, minlength=height), np.bincount(train.cols, minlength=width)
    centred, by_row = train.values - train.values.mean(), np.zeros(height)
    for _ in range(10):
        by_col = np.bincount(train.cols, centred - by_row[train.rows], width) / col_counts.clip(1)
        by_row = np.bincount(train.rows, centred - by_col[train.cols], height) / row_counts.clip(1)
    return np.asarray(train.values.mean() + by_row[test.rows] + by_col[test.cols])


def run_cmfrec(train: Cells, test: Cells, penalty: float) -> Result:
    model = cmfrec.CMF(k=50, niter=15, lambda_=penalty, use_float=True, nthreads=THREADS, verbose=False)
    seconds = timed(model.fit, sparse.coo_matrix((train.values, (train.rows, train.cols)), shape(train, test)))
    return seconds, model.predict(test.rows, test.cols)


def run_libmf(train: Cells, test: Cells, penalty: float) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/train", f"{folder}/test"]
        for file, cells in zip(files, (train, test), strict=True):
            np.column_stack([cells.rows, cells.cols, cells.values]).astype(np.float32).tofile(file)
        program = str(ROOT / "target/libmf/release/libmf-peer")
        seconds, *estimates = subprocess.check_output([program, *files, str(THREADS), "40", "30", str(penalty)]).split()
    return float(seconds), np.array(estimates, dtype=float)


def run_myfm(train: Cells, test: Cells, sweeps: float) -> Result:
    height, width = shape(train, test)

    def one_hot(cells: Cells) -> object:
        places = np.column_stack([cells.rows, height + cells.cols]).ravel()
        starts = np.arange(0, len(places) + 1, 2)
        return sparse.csr_matrix((np.ones(len(places)), places, starts), (len(cells), height + width))

    model, design, started = myfm.MyFMRegressor(rank=20), one_hot(train), time.perf_counter()
    # Its progress bar would break the table that is being printed.
    with contextlib.redirect_stderr(io.StringIO()):
        model.fit(design, train.values, n_iter=int(sweeps), group_shapes=[height, width])
    return time.perf_counter() - started, model.predict(one_hot(test))
