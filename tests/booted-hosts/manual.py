"""The code blocks of the README's "Your first host", and a reader who follows them."""

import re
import shlex
from dataclasses import dataclass

from commands import REPOSITORY, Failure, expect
from terminal import Terminal


@dataclass(frozen=True)
class Block:
    """A fenced block: commands for the server, or a file whose first line is `# PATH`."""

    language: str
    text: str


def blocks() -> list[Block]:
    """The section's blocks, in order."""
    readme = (REPOSITORY / "README.md").read_text()
    section = readme.partition("\n## Your first host\n")[2].partition("\n## ")[0]

    found = [Block(*parts) for parts in re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", section)]
    expect(found, 'README.md has no code under "Your first host"')
    return found


def first_rules() -> str:
    """The README's rule set for `web1`."""
    return next(block.text for block in blocks() if block.language == "toml")


def follow(terminal: Terminal) -> None:
    """Types in every block as it is written."""
    for block in blocks():
        if block.language == "sh":
            for line in block.text.splitlines():
                _enter(terminal, line)
        elif block.language == "toml":
            path = block.text.splitlines()[0].removeprefix("# ")
            lines = shlex.join(block.text.splitlines())
            terminal.run(f"printf '%s\\n' {lines} >{path}")
        else:
            raise Failure(f"README.md has a block of unknown kind:\n{block.text}")


def _enter(terminal: Terminal, line: str) -> None:
    if shlex.split(line, comments=True) != ["admin-tui"]:
        terminal.run(line)
        return

    # The terminal UI. It draws spaces by moving the cursor.
    terminal.type(line + "\n")
    terminal.wait_for(r"(?s)web1.*in ?sync", seconds=20)
    terminal.type("q")
    terminal.finish(seconds=10)
