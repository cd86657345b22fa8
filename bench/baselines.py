"""The two block finders that the paper compares SVP with, and SVP from SciPy's parts. Missing cells are zeros."""

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.sparse.linalg import svds

from tools.matrices import Block, Floats, Indices


def two_clusters(points: Floats) -> list[Indices]:
    labels = kmeans2(points, 2, minit="++", seed=0)[1]
    return [np.flatnonzero(labels == label) for label in (0, 1)]


def scipy_svp(matrix: Floats) -> Block:
    left, _, right = svds(matrix, 3, random_state=0)

    def members(lines: Floats, vectors: Floats) -> Indices:
        projections = np.abs(lines @ vectors) / np.linalg.norm(lines, axis=1, keepdims=True)
        return max(two_clusters(projections), key=lambda cluster: float(projections[cluster].mean()))

    return members(matrix, right.T), members(matrix.T, left)


def binary_loops(matrix: Floats) -> list[Block]:
    """Rangan (2012): nested candidates, each the best three quarters of the last by its count of even 2×2 loops."""
    rows, cols = np.arange(matrix.shape[0]), np.arange(matrix.shape[1])
    nested = []
    while min(len(rows), len(cols)) > 4:
        signs = np.sign(matrix[np.ix_(rows, cols)])

        def best(lines: Floats) -> Indices:
            # The square of two lines' product counts the loops between them: even ones less odd ones.
            products, shared = lines @ lines.T, np.abs(lines) @ np.abs(lines).T
            loops = products**2 - shared
            return np.argsort(np.diag(loops) - loops.sum(axis=1))[: len(lines) * 3 // 4]

        rows, cols = rows[best(signs)], cols[best(signs.T)]
        nested.append((rows, cols))
    return nested


def lrsc(matrix: Floats, kept: int) -> list[Block]:
    """Vidal and Favaro (2014), with the SVD thresholded to `kept` values: the four pairs of row and column clusters."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    shrunk = np.sqrt(1 - (values[kept] / values[:kept]) ** 2)

    def clusters(vectors: Floats) -> list[Indices]:
        affinity = np.abs((vectors * shrunk) @ (vectors * shrunk).T)
        scale = affinity.sum(axis=1) ** -0.5
        embedding = np.linalg.eigh(affinity * np.outer(scale, scale))[1][:, -2:]
        return two_clusters(embedding / np.linalg.norm(embedding, axis=1, keepdims=True))

    col_clusters = clusters(right[:kept].T)
    return [(rows, cols) for rows in clusters(left[:, :kept]) for cols in col_clusters]
