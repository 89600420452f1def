"""Counts the checks and prints their outcomes."""

import textwrap
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from commands import Failure


class Report:
    """The tally of one run."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._passed = 0
        self._failed = 0

    def heading(self, group: str) -> None:
        """Announces a group of checks."""
        print(f"\n{group}", flush=True)

    @contextmanager
    def check(self, claim: str) -> Iterator[None]:
        """Counts the block as one check. The run goes on after it, whatever the outcome."""
        with self.step(claim):
            yield
            self._passed += 1
            self._line("ok", claim)

    @contextmanager
    def step(self, claim: str) -> Iterator[None]:
        """Like `check`, for preparations: only a failure counts."""
        try:
            yield
        except Failure as failure:
            self._fail(claim, str(failure))
        except Exception:
            self._fail(claim, traceback.format_exc())

    def finish(self) -> int:
        """Prints the totals, and returns the exit status."""
        print(f"\n{self._passed} passed, {self._failed} failed")
        return 1 if self._failed else 0

    def _fail(self, claim: str, seen: str) -> None:
        self._failed += 1
        self._line("FAIL", claim)
        print(textwrap.indent(seen.rstrip(), " " * 13 + "| "), flush=True)

    def _line(self, outcome: str, claim: str) -> None:
        print(f"{time.monotonic() - self._start:4.0f} s  {outcome:4} {claim}", flush=True)
