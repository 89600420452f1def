"""An ordinary user at a terminal in the office, logged in to a host over SSH."""

import os
import pty
import re
import select
import subprocess
import termios
import time

from commands import Failure, expect
from network import OFFICE, Node

USER = "eva"
PASSWORD = "a-password-for-the-lab"
KEY = "/run/hosts/key"

# The shell's prompt, which shows the last exit status.
_PROMPT = r"<status (\d+)>$"
_ESCAPES = re.compile(r"\x1b\[[0-9;?<>=]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(\x07|\x1b\\)|\r")

_ANSWERS = {
    r"(?i)(password|again)[^\n]*: $": PASSWORD,
    r"\[(y/N|Y/n)\] $": "y",
    r"\(yes/no[^\n]*\? $": "yes",
}


class Terminal:
    """One SSH session. Use it in a `with` statement."""

    def __init__(self, host: Node) -> None:
        self._pty, user_side = pty.openpty()
        termios.tcsetwinsize(user_side, (40, 160))
        self._received = b""

        options = ["-F", "none", "-i", KEY, "-tt", "-oBatchMode=yes", "-oIdentityAgent=none"]
        unknown_host = ["-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null"]
        shell = "PS1='<status $?>' bash --norc --noediting"
        self._ssh = subprocess.Popen(
            OFFICE.command("ssh", *options, *unknown_host, f"{USER}@{host.ipv4}", shell),
            stdin=user_side,
            stdout=user_side,
            stderr=user_side,
            env={**os.environ, "TERM": "xterm"},
        )
        os.close(user_side)

    def __enter__(self) -> "Terminal":
        try:
            self.wait_for(_PROMPT, seconds=20)
        except Failure:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._ssh.kill()
        self._ssh.wait(10)
        os.close(self._pty)

    def run(self, line: str, seconds: float = 120) -> str:
        """Enters a command that must succeed, answers its questions, and returns its output."""
        self.type(line + "\n")
        return self.finish(seconds)

    def type(self, keys: str) -> None:
        """Presses keys, and forgets what was shown before."""
        self._received = b""
        os.write(self._pty, keys.encode())

    def finish(self, seconds: float) -> str:
        """Waits for the running command to succeed, and returns its output."""
        status = self.wait_for(_PROMPT, seconds)[1]
        expect(status == "0", self._shown())
        return self._shown()

    def wait_for(self, pattern: str, seconds: float) -> re.Match[str]:
        """Reads until the pattern shows, and answers questions on the way."""
        deadline = time.monotonic() + seconds
        answered = 0

        while not (found := re.search(pattern, self._shown())):
            expect(time.monotonic() < deadline, f"waited {seconds} s at:\n{self._shown()}")
            if self._read():
                continue

            # Only after a pause: a program may discard input as it turns the echo off.
            for question, answer in _ANSWERS.items():
                if re.search(question, self._shown()[answered:]):
                    answered = len(self._shown())
                    os.write(self._pty, f"{answer}\n".encode())

        return found

    def _read(self) -> bool:
        """Takes in what has arrived, and says whether anything had."""
        if not select.select([self._pty], [], [], 0.2)[0]:
            return False

        try:
            self._received += os.read(self._pty, 65536)
        except OSError:
            raise Failure(f"the SSH session ended:\n{self._shown()}") from None
        return True

    def _shown(self) -> str:
        return _ESCAPES.sub("", self._received.decode(errors="replace"))
