"""Running programs and waiting for outcomes, always with a deadline."""

import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Word = str | Path

REPOSITORY = Path(__file__).resolve().parents[2]


class Failure(Exception):
    """Something is not as it should be. The message says what was seen."""


@dataclass(frozen=True)
class Result:
    """How a program ended."""

    status: int
    stdout: str
    stderr: str

    @property
    def text(self) -> str:
        """All that it printed."""
        return self.stdout + self.stderr


def attempt(*command: Word, stdin: str = "", seconds: float = 60) -> Result:
    """Runs a program, which may end with any status."""
    # Files, because a daemon that the program leaves behind would hold a pipe open.
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        try:
            status = subprocess.run(
                command, input=stdin.encode(), stdout=stdout, stderr=stderr, timeout=seconds
            ).returncode
        except subprocess.TimeoutExpired:
            status = None

        stdout.seek(0)
        stderr.seek(0)
        output = stdout.read().decode(errors="replace")
        errors = stderr.read().decode(errors="replace")

    if status is None:
        raise Failure(f"{_quoted(command)} took over {seconds} s:\n{output}{errors}")
    return Result(status, output, errors)


def run(*command: Word, stdin: str = "", seconds: float = 60) -> Result:
    """Runs a program that must succeed."""
    result = attempt(*command, stdin=stdin, seconds=seconds)
    if result.status != 0:
        raise Failure(f"{_quoted(command)} ended with {result.status}:\n{result.text}")
    return result


def expect(holds: object, seen: object) -> None:
    """Fails unless `holds` is true, and then shows `seen`."""
    if not holds:
        raise Failure(str(seen) or "(nothing)")


def eventually(step: Callable[[], T], seconds: float = 10) -> T:
    """Repeats `step` until it does not fail. After the deadline, its last failure counts."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return step()
        except Failure as failure:
            if time.monotonic() > deadline:
                raise Failure(f"still, after {seconds} s: {failure}") from None
        time.sleep(0.2)


def _quoted(command: tuple[Word, ...]) -> str:
    return shlex.join(map(str, command))
