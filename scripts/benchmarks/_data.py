"""Seeded data that the benchmarks share."""

import numpy as np
from scipy import signal, sparse


def text_like(
    rows: int, columns: int, entries: int, seed: int = 0
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return tf-idf documents with about `entries` nonzeros in all, and labels of ±1.

    Lengths are log-normal and words follow Zipf's law. A third of a document's words come from
    its topic, which correlates the columns. Rows have unit norm. A label is the sign of a noisy
    linear score of one word in twenty.
    """
    rng = np.random.default_rng(seed)
    frequency = 1 / (np.arange(columns) + 20.0)
    lengths = rng.lognormal(sigma=0.7, size=rows)
    topics, vocabulary = rng.integers(1, 31, rows), rng.permutation(columns)

    def draw(words: float) -> sparse.csr_array:
        counts = np.maximum(lengths * words / lengths.sum(), 1).round().astype(int)
        starts = np.append(0, counts.cumsum()).astype(np.int32)
        ranks = rng.choice(columns, starts[-1], p=frequency / frequency.sum())
        ranks += np.repeat(topics * (columns // 97), counts) * (rng.random(len(ranks)) < 1 / 3)
        indices = vocabulary[ranks % columns].astype(np.int32)
        matrix = sparse.csr_array((np.ones(len(ranks)), indices, starts), shape=(rows, columns))
        matrix.sum_duplicates()
        return matrix

    # Repeated words share an entry, so a first draw tells how many more to take.
    X = draw(entries**2 / draw(entries).nnz)
    documents = np.bincount(X.indices, minlength=columns)
    X.data = (1 + np.log(X.data)) * (1 + np.log((1 + rows) / (1 + documents)))[X.indices]
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))
    score = X @ (rng.normal(size=columns) * (rng.random(columns) < 0.05))
    score += 0.3 * score.std() * rng.normal(size=rows)
    return X, np.where(score > np.median(score), 1.0, -1.0)


def correlated(rows: int, columns: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return Gaussian columns whose neighbours correlate 0.9, and a noisy sum of 100 of them."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(rows, columns))
    noise[:, 1:] *= np.sqrt(1 - 0.9**2)
    X = signal.lfilter([1], [1, -0.9], noise, axis=1)
    score = X[:, rng.choice(columns, 100, replace=False)] @ rng.normal(size=100)
    return X, score + score.std() / 3 * rng.normal(size=rows)
