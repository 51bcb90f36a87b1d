"""Linear and quadratic programs in MPS files."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import torch
from highspy import HighsVarType, ObjSense
from scipy import sparse

from torchpdhg._checks import resolve_device
from torchpdhg._programs.data import ProgramData
from torchpdhg._programs.program import Program
from torchpdhg.io._atomic import PathLike
from torchpdhg.io._mps_text import check_fixed_format, stage

# HiGHS only warns where it drops a part of the file, or splits a column in two.
_LOSSES = re.compile(r"not defined|not in|duplicate|same name|ignored", re.IGNORECASE)


def read_mps(path: PathLike, *, device: torch.device | str | None = None) -> Program:
    """Read a linear or convex quadratic program from a free or fixed MPS file.

    The file may have any name, and may be compressed by gzip, bzip2 or xz. A solve reports the
    objective with the file's constant and sense. Integer columns are relaxed, and of several
    sets of right-hand sides, ranges or bounds the first is used, each with a warning.

    Args:
        path: The file.
        device: Where to put the program; by default the CPU.

    Returns:
        A `Problem`, whose `column_names` and `row_names` label the entries of x and y.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is malformed, its bounds are inconsistent, or its objective is not convex.

    Example:
        >>> from torchpdhg import solve
        >>> solve(read_mps("afiro.mps"), tol=1e-6).objective  # doctest: +SKIP
        tensor(-464.7531, dtype=torch.float64)
    """
    target = resolve_device(device, torch.device("cpu"))
    try:
        with tempfile.TemporaryDirectory() as folder:
            staged = Path(folder, "model.mps")
            maximize, notes = stage(Path(path), staged)
            parsed = _parse(staged)
        model, relaxed = _convert(parsed, maximize)
        program = Program(model, target)
    except ValueError as error:
        raise ValueError(f"cannot read {path} as a program: {error}") from None
    if relaxed:
        notes.append(
            f"its integer or semi-continuous columns ({relaxed} of {len(model.c)}) are relaxed to "
            "continuous ones"
        )
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return program


def _parse(staged: Path) -> Any:
    highs, log = highspy.Highs(), staged.with_suffix(".log")
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("log_file", str(log))
    highs.setOptionValue("small_matrix_value", 1e-12)  # the least that it allows
    highs.setOptionValue("large_matrix_value", np.inf)
    status = highs.readModel(str(staged))
    highs.setOptionValue("log_file", "")  # This closes it.
    report = log.read_text("utf-8", "backslashreplace")
    notes = re.findall(r"^(ERROR|WARNING): *(.*)", report, re.MULTILINE)

    faults = [text for kind, text in notes if kind == "ERROR" or _is_loss(text)]
    if faults or status == highspy.HighsStatus.kError:
        fault = faults[0] if faults else "HiGHS cannot parse it"
        if fault.startswith("Anomalous exit"):
            fault = "it ends before ENDATA, or has a section that is not known"
        # A line that the free format cannot explain makes HiGHS try the fixed one.
        if odd := re.search(r'Line (".*") of (\w+) section interprets', report):
            fault += f", after the line {odd[1]} of {odd[2]} named a row that is not defined"
        raise ValueError(f"{fault.removesuffix(': ignored')}; correct the file")
    if "fixed format" in report:
        check_fixed_format(staged)
    return highs.getModel()


def _is_loss(warning: str) -> bool:
    return bool(_LOSSES.search(warning)) and "|value|" not in warning


def _convert(parsed: Any, maximize: bool) -> tuple[ProgramData, int]:
    """Return the program to minimise, and how many of its columns had to be relaxed."""
    lp, hessian = parsed.lp_, parsed.hessian_
    if not lp.num_col_:
        raise ValueError("it has no columns; add a COLUMNS section")
    maximize |= lp.sense_ == ObjSense.kMaximize
    sign = -1.0 if maximize else 1.0
    c, lower, upper = map(np.array, (lp.col_cost_, lp.col_lower_, lp.col_upper_))
    if not (np.isfinite(c).all() and np.isfinite(lp.offset_)):
        raise ValueError("a cost is infinite, or 1e20 or more; rescale the objective")

    kinds = lp.integrality_
    semi = (HighsVarType.kSemiContinuous, HighsVarType.kSemiInteger)
    may_vanish = [column for column, kind in enumerate(kinds) if kind in semi]
    lower[may_vanish] = lower[may_vanish].clip(max=0)
    upper[may_vanish] = upper[may_vanish].clip(min=0)

    def matrix(columns: Any, rows: int) -> Any:
        parts = np.array(columns.value_, float), columns.index_, columns.start_
        result = sparse.csc_array(parts, shape=(rows, len(c))).tocsr()
        result.eliminate_zeros()
        return result

    Q = None
    if np.any(hessian.value_):
        triangle = sparse.tril(matrix(hessian, len(c)))
        Q = sign * (triangle + sparse.tril(triangle, -1).T).tocsr()
    model = ProgramData(
        c=sign * c,
        A=matrix(lp.a_matrix_, lp.num_row_),
        row_lower=np.array(lp.row_lower_),
        row_upper=np.array(lp.row_upper_),
        lower=lower,
        upper=upper,
        Q=Q,
        constant=sign * lp.offset_,
        maximize=maximize,
        row_names=tuple(lp.row_names_),
        column_names=tuple(lp.col_names_),
    )
    return model, sum(kind != HighsVarType.kContinuous for kind in kinds)
