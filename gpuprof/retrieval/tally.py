"""Counting what became of the pixels, for the summary line."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from gpuprof.core.flags import FATAL, Reason
from gpuprof.core.labelled import Labelled
from gpuprof.retrieval.level2.quality import RECOMMENDED


@dataclass
class Tally:
    """What became of the pixels."""

    pixels: int = 0
    converged: int = 0
    recommended: int | None = None  # None for simulations
    reasons: Counter[Reason] = field(default_factory=Counter)

    def count(self, result: Labelled) -> None:
        flags = result["reason_flags"].values
        converged = int(np.count_nonzero(flags & (FATAL | Reason.NOT_CONVERGED) == 0))
        recommended = int(np.count_nonzero(result["qa_value"].values >= RECOMMENDED)) if "qa_value" in result else None
        flags = np.where(flags & FATAL, flags & FATAL, flags)  # the warnings of a pixel that was not retrieved are moot
        self.add(
            Tally(flags.size, converged, recommended, Counter({r: int(np.count_nonzero(flags & r)) for r in Reason}))
        )

    def add(self, other: "Tally") -> None:
        self.pixels, self.converged = self.pixels + other.pixels, self.converged + other.converged
        self.reasons += other.reasons
        if other.recommended is not None:
            self.recommended = (self.recommended or 0) + other.recommended

    @property
    def usable(self) -> int:
        return self.converged if self.recommended is None else self.recommended

    def __str__(self) -> str:
        def named(title: str, mask: int) -> str:
            listed = [f"{n:,} {str(reason.name).lower()}" for reason, n in self.reasons.most_common() if reason & mask]
            return f"; {title}: {', '.join(listed)}" if listed else ""

        recommended = "" if self.recommended is None else f"; {self.recommended:,} recommended"
        succeeded = f"{self.converged:,} of {self.pixels:,} pixels succeeded"
        return succeeded + named("flagged", FATAL) + recommended + named("warnings", ~FATAL)
