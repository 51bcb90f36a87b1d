"""Telling the user how each image went."""

import argparse
import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

from torchpdhg._numba.cache import compile_seconds
from torchpdhg._numba.timing import Timing
from torchpdhg._solver.bars import status_line, ticking_bar
from torchpdhg.cli._console import (
    DONE,
    FAILED,
    STOPPED_SHORT,
    describe,
    say,
    show,
    show_json,
    shows_progress,
    warn,
)
from torchpdhg.cli._images._plan import Job


@dataclass
class Outcome:
    """The measures of one file. Over its slices, the objective is summed and the rest the worst."""

    objective: float = 0.0
    gap: float = 0.0
    residual: float = 0.0
    iterations: int = 0
    converged: bool = True
    stopped_short: bool = False
    seconds: float = 0.0
    compile_seconds: float = 0.0
    backend: str = ""
    spacing: tuple[float, ...] | None = None
    pixels: int = 0
    unchanged: int = 0
    values: int = 0
    clipped: int = 0
    is_notably_clipped: bool = False
    weights: list[float] = field(default_factory=list)  # chosen for each image of a stack
    noise: list[float] = field(default_factory=list)
    impulses: int | None = None
    quality: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._compiled = compile_seconds()

    def add(self, result: Any, seconds: float, tol: float) -> None:
        """Count a solve, whose `seconds` include all compiling since the last one or the start."""
        before, self._compiled = self._compiled, compile_seconds()
        if tol > 0 and not result.converged.all():
            self.stopped_short = True
            self.warnings.append(result.message)
        self.objective += float(result.objective.sum())
        self.gap = max(float(result.gap.max()), self.gap)
        self.iterations = max(int(result.iterations.max()), self.iterations)
        self.converged &= bool(result.converged.all())
        self.seconds += seconds - (self._compiled - before)
        self.compile_seconds += self._compiled - before
        self.backend = result.backend
        self.residual = max(float(result.residual.max()), self.residual)
        if getattr(result, "weight", None) is not None:
            self.weights += result.weight.flatten().tolist()
            self.noise += result.noise.flatten().tolist()
        if getattr(result, "impulses", None) is not None:
            self.impulses = (self.impulses or 0) + int(result.impulses.sum())

    @property
    def share_clipped(self) -> float:
        return self.clipped / max(self.values, 1)

    @property
    def share_unchanged(self) -> float | None:
        return self.unchanged / self.pixels if self.pixels else None


class Report:
    """Prints a line per file, under a progress bar if there are several and a terminal."""

    def __init__(self, args: argparse.Namespace, total: int, skipped: int) -> None:
        self._args, self._total, self._skipped = args, total, skipped
        self._written = self._short = self._failed = 0
        self._bar, self._shown = None, contextlib.ExitStack()
        watched = shows_progress(args)
        self.wants_solver_progress = watched and total == 1
        if watched and total > 1:
            self._bar = self._shown.enter_context(ticking_bar(total=total, unit="image"))
        self._shown.enter_context(status_line("loading", self.wants_solver_progress))

    def loaded(self) -> None:
        """Leave the line to the solver's own bar."""
        if self._bar is None:
            self.close()

    def written(self, job: Job, outcome: Outcome) -> None:
        self._written += 1
        self._short += outcome.stopped_short
        for warning in dict.fromkeys(outcome.warnings):
            warn(job.source, warning)
        if self._args.json:
            show_json(_record(job, outcome))
        elif not self._args.quiet:
            show(_sentence(job, outcome))
        self._step()

    def failed(self, job: Job, error: BaseException) -> None:
        self._failed += 1
        text = describe(error)
        is_named = f" {job.source}:" in text or "cannot write " in text
        say(f"error: {text}" if is_named else f"error: {job.source}: {text}")
        self._step()

    def close(self) -> None:
        self._shown.close()

    def conclude(self) -> int:
        """Sum up a run over several files, and return the exit status."""
        if (self._total > 1 or self._skipped) and not self._args.quiet:
            skipped = f", {self._skipped} skipped as already there" if self._skipped else ""
            short = f" ({self._short} stopped short)" if self._short else ""
            say(f"{self._written} written{short}, {self._failed} failed{skipped}")
        return FAILED if self._failed else STOPPED_SHORT if self._short else DONE

    def _step(self) -> None:
        if self._bar is not None:
            self._bar.update()


def _record(job: Job, outcome: Outcome) -> dict[str, Any]:
    return {
        "input": str(job.source),
        "output": str(job.output),
        "objective": outcome.objective,
        "gap": outcome.gap,
        "residual": outcome.residual,
        "iterations": outcome.iterations,
        "converged": outcome.converged,
        "seconds": outcome.seconds,
        "compile_seconds": outcome.compile_seconds,
        "backend": outcome.backend,
        "unchanged": outcome.share_unchanged,
        "clipped": outcome.share_clipped,
        "spacing": outcome.spacing,
        "weight": outcome.weights or None,
        "noise": outcome.noise or None,
        "impulses": outcome.impulses,
        **outcome.quality,
    }


def _sentence(job: Job, outcome: Outcome) -> str:
    measures = [
        f"objective {outcome.objective:.8g}",
        f"gap {outcome.gap:.2e}" if outcome.gap < math.inf else f"KKT error {outcome.residual:.2e}",
        f"{outcome.iterations} iterations",
        Timing(outcome.seconds, outcome.compile_seconds).in_words(outcome.backend),
    ]
    if outcome.share_unchanged is not None:
        measures.append(f"{outcome.share_unchanged:.1%} of pixels unchanged")
    if outcome.spacing:
        measures.append("voxel " + ":".join(f"{size:.4g}" for size in outcome.spacing))
    if outcome.weights:
        measures.append(f"weight {_span(outcome.weights)} for noise {_span(outcome.noise)}")
    if outcome.impulses is not None:
        measures.append(f"{outcome.impulses:,} impulses")
    for key, form in ("psnr", "{:.2f} dB"), ("ssim", "{:.4f}"):
        if not math.isnan(value := outcome.quality.get(key, math.nan)):
            before = outcome.quality.get(f"input_{key}", math.nan)
            origin = "" if math.isnan(before) else f" (input {form.format(before)})"
            measures.append(f"{key.upper()} {form.format(value)}{origin}")
    return f"{job.output}: {', '.join(measures)}"


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(values), max(values))))
