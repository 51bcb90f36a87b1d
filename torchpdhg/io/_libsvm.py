"""Reading LIBSVM (SVMlight) text.

scikit-learn's reader refuses unsorted indices and a byte-order mark, and names no line in its
errors. So a pattern checks each line here, and NumPy converts the numbers.
"""

import os
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import numpy as np
from scipy import sparse

from torchpdhg._memory import available_memory
from torchpdhg.io._atomic import PathLike
from torchpdhg.io._text import line_span, open_span, open_text

if TYPE_CHECKING:
    from torchpdhg._ranks import Ranks

_NUMBER = r"[-+.0-9eE]++"
_LINE = re.compile(rf"({_NUMBER})(?:\s++qid:[^\s:]++)?((?:\s++[0-9]++:{_NUMBER})*+)")
_CHUNK = 2**20  # characters parsed at once: enough to hide NumPy's overhead, in little memory
_LONGEST_LINE = 2**28  # characters: ten million entries fit, and an endless line ends soon
_BYTES_PER_FEATURE = 400  # A fit keeps about fifty vectors with an entry for each feature.


class LibsvmData(tuple[sparse.csr_array, np.ndarray]):
    """The pair (X, y), which also says how the file's indices became columns.

    Attributes:
        index_base: The index of column 0.
        ignored: How many entries lay outside the `n_features` columns.
    """

    index_base: int
    ignored: int


class _Rows(NamedTuple):
    labels: np.ndarray
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    ignored: int


class _BadLine(ValueError):
    def __init__(self, number: int, reason: str) -> None:
        super().__init__(f"line {number}: {reason}")
        self.number, self.reason = number, reason


def read_libsvm(
    path: PathLike,
    *,
    n_features: int | None = None,
    index_base: int | None = None,
    progress: bool = False,
) -> LibsvmData:
    """Read lines of the form `label [qid:N] index:value index:value ... [# comment]`.

    The file may be compressed, in UTF-8 or UTF-16, with any line ends, and with indices in any
    order. To line a test file up with a training file, pass the latter's width and base.

    Args:
        path: The file.
        n_features: How many columns X gets; entries outside them are left out. By default just
            enough for the largest index.
        index_base: 0 or 1. By default it is 1, unless the file holds an index 0.
        progress: Show a progress bar on standard error.

    Returns:
        X, a CSR array of float64 with a row for each line, and y, the labels in float64. The
        pair has two attributes: `index_base` is the base that was used, and `ignored` counts the
        entries that lay outside `n_features`.

    Raises:
        ValueError: A line is malformed, repeats an index, or holds NaN or an index so large that a
            fit would run out of memory. The message names the line.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "train.txt")
        ...     _ = path.write_text("+1 3:0.5 1:2\\n-1 2:1\\n")
        ...     X, y = read_libsvm(path)
        >>> X.toarray().tolist(), y.tolist()
        ([[2.0, 0.0, 0.5], [0.0, 1.0, 0.0]], [1.0, -1.0])
    """
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base must be 0, 1 or None, not {index_base!r}")
    if n_features is not None and not (isinstance(n_features, int | np.integer) and n_features > 0):
        raise ValueError(f"n_features must be a positive integer, not {n_features!r}")
    try:
        with open_text(path, progress) as text:
            chunks = [_parse(lines, n_features, index_base) for lines in _chunks(text)]
    except _BadLine as error:
        raise ValueError(f"{os.fspath(path)}, {error}") from None
    if not chunks:
        raise ValueError(f"{os.fspath(path)} holds no samples")
    return _assemble(chunks, n_features, index_base)


def read_share(path: PathLike, index_base: int | None, ranks: "Ranks") -> LibsvmData:
    """Read this rank's rows, with the columns of the whole file. All ranks call it together.

    Plain text is cut into runs of lines. Every rank must decompress any other file, but it parses
    and keeps only its turn of the lines.
    """
    with ranks.together():
        span = line_span(path, ranks.index, ranks.count)
        turn = slice(None) if span is not None else slice(ranks.index, None, ranks.count)
        try:
            with open_text(path) if span is None else open_span(path, span) as text:
                shares = filter(None, (lines[turn] for lines in _chunks(text)))
                chunks = [_parse(lines, None, index_base) for lines in shares]
        except _BadLine as error:
            with open_span(path, range(span.start if span else 0)) as earlier:
                number = error.number + sum(1 for _ in earlier)
            raise ValueError(f"{os.fspath(path)}, {_BadLine(number, error.reason)}") from None
    indices = [chunk.indices for chunk in chunks if len(chunk.indices)]
    own = (
        len(chunks),
        any(part.min() == 0 for part in indices),
        max(map(np.max, indices), default=0),
    )
    any_rows, any_zero, largest = ranks.max(np.array(own, np.int64)).tolist()
    if not any_rows:
        raise ValueError(f"{os.fspath(path)} holds no samples")
    base = int(not any_zero) if index_base is None else index_base
    nothing = _Rows(np.zeros(0), np.zeros(0, int), np.zeros(0, np.int32), np.zeros(0), 0)
    return _assemble(chunks or [nothing], max(largest + 1 - base, 1), base)


def starts_as_libsvm(path: PathLike) -> bool:
    """Tell whether a file's first sample has an index:value pair, or all have a label alone."""
    with open_text(path) as text:
        lines = [line.partition("#")[0].strip() for line in text.read(2**16).split("\n")]
    fuller = next((line for line in lines if line and not _is_number(line)), None)
    if fuller is None:
        return any(lines)
    return bool(re.match(rf"{_NUMBER}\s+(qid|[0-9]+):[^\s:,;]+(\s|$)", fuller))


def _chunks(text: TextIO) -> Iterator[list[tuple[int, str]]]:
    """Yield the lines that hold a sample, with their numbers."""
    first = 1
    while block := text.read(_CHUNK):
        if len(rest := text.readline(_LONGEST_LINE)) == _LONGEST_LINE:
            reason = f"it has over {_LONGEST_LINE:,} characters; is this LIBSVM text?"
            raise _BadLine(first + block.count("\n"), reason)
        lines = (block + rest).removesuffix("\n").split("\n")
        # Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        bare = (line.partition("#")[0].strip("\ufeff\x1a").strip() for line in lines)
        if samples := [(number, line) for number, line in enumerate(bare, first) if line]:
            yield samples
        first += len(lines)


def _parse(lines: list[tuple[int, str]], n_features: int | None, base: int | None) -> _Rows:
    matches = [_LINE.fullmatch(line) for _, line in lines]
    try:
        if not all(matches):
            raise ValueError
        label_texts, pair_texts = zip(*(match.groups() for match in matches if match), strict=True)
        numbers = np.loadtxt([" ".join(label_texts + pair_texts).replace(":", " ")], ndmin=1)
        if not np.isfinite(numbers).all():
            raise ValueError
    except ValueError:
        faults = (_BadLine(number, fault) for number, line in lines if (fault := _fault(line)))
        raise next(faults) from None
    labels, (indices, values) = numbers[: len(lines)], numbers[len(lines) :].reshape(-1, 2).T
    rows = np.repeat(np.arange(len(lines)), [text.count(":") for text in pair_texts])

    def refuse(bad: np.ndarray, reason: Callable[[str], str]) -> None:
        if bad.any():
            raise _BadLine(lines[rows[bad.argmax()]][0], reason(f"{indices[bad.argmax()]:.15g}"))

    same_row = np.diff(rows) == 0
    if (same_row & (np.diff(indices) <= 0)).any():
        order = np.lexsort((indices, rows))
        indices, values = indices[order], values[order]
        refuse(same_row & (np.diff(indices) == 0), "index {} appears twice; keep one".format)
    if n_features is None:
        most = min(available_memory() // _BYTES_PER_FEATURE, 2**31 - 3)
        huge = f"index {{}} is too large: memory holds a model of at most {most:,} features"
        refuse(indices > most, f"{huge}; renumber or hash the features".format)
        refuse(indices < (base or 0), "there is an index {}, but index_base is 1".format)
        kept = np.ones(len(indices), bool)
    else:
        kept = (indices >= (base or 0)) & (indices <= n_features)
    lengths = np.bincount(rows[kept], minlength=len(lines))
    return _Rows(
        labels.copy(), lengths, indices[kept].astype(np.int32), values[kept], (~kept).sum()
    )


def _fault(line: str) -> str | None:
    """Say what is wrong with a line, if anything."""
    label, *pairs = line.split()
    if ":" in label and label.partition(":")[0].isdecimal():
        return f"it starts with {_quoted(label)}; a line needs a label first, if only a 0"
    if not _is_number(label):
        doubt = "is this LIBSVM text? A table needs --target"
        return f"the label {_quoted(label)} is not one finite number; {doubt}"
    for pair in pairs[1:] if pairs and re.fullmatch("qid:[^:]+", pairs[0]) else pairs:
        index, colon, value = pair.partition(":")
        if not (colon and index.isascii() and index.isdecimal() and _is_number(index)):
            return f"{_quoted(pair)} is not index:value, with a whole index of 0 or more"
        if not _is_number(value):
            return f"the value in {_quoted(pair)} is not a finite number like 1.5; fix or drop it"
    return None


def _is_number(text: str) -> bool:
    try:
        return bool(re.fullmatch(_NUMBER, text) and np.isfinite(float(text)))
    except ValueError:
        return False


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 30 else text[:27] + "...")


def _assemble(chunks: list[_Rows], n_features: int | None, base: int | None) -> LibsvmData:
    parts: list[Any] = list(zip(*chunks, strict=True))
    chunks.clear()
    ignored = int(sum(parts.pop()))
    # One at a time, so that only one array exists twice.
    labels, lengths, columns, values = (np.concatenate(parts.pop(0)) for _ in range(4))
    if base is None:
        base = int(columns.min(initial=1) > 0)
    columns -= base
    starts = np.append(0, lengths.cumsum()).astype(np.int32 if len(values) < 2**31 else np.int64)
    stored = int(columns.max(initial=0)) + 1
    width = n_features or stored
    X = sparse.csr_array((values, columns, starts), shape=(len(labels), max(width, stored)))
    if stored > width:  # Index `n_features` was kept in case the base was 1.
        X = X[:, :width]
    data = LibsvmData((X, labels))
    data.index_base, data.ignored = base, ignored + len(values) - X.nnz
    return data
