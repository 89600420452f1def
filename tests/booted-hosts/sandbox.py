"""Keeps the run apart from the machine.

The program starts itself again as the first process of new PID, mount and network namespaces.
When that process ends, however it ends, the kernel removes every process, mount and interface
in them. Only the cgroups are left for the outer process to remove.
"""

import os
import subprocess
import sys
from pathlib import Path

from commands import Failure, eventually, run

CGROUPS = Path("/sys/fs/cgroup")
_MARKER = "SPACEWALL_HOSTS_CGROUP"
_DEADLINE_SECONDS = 3600


def is_inside() -> bool:
    """Whether this is the process that `run_inside` started."""
    return os.getpid() == 1 and _MARKER in os.environ


def run_inside() -> int:
    """Runs this program in the sandbox, and returns its exit status."""
    own = _cgroup2_mount() / f"spacewall-hosts-{os.getpid()}"
    own.mkdir()

    unshare = ["unshare", "--mount", "--net", "--pid", "--kill-child", "--mount-proc"]
    inner = subprocess.Popen(
        [*unshare, sys.executable, "-B", *sys.argv], env={**os.environ, _MARKER: own.name}
    )
    try:
        return inner.wait(_DEADLINE_SECONDS)
    finally:
        inner.kill()
        inner.wait(10)
        eventually(lambda: _remove_cgroup(own), seconds=30)


def prepare() -> Path:
    """Sets up the sandbox's own mounts, and returns a scratch folder in memory."""
    # The hosts' systemd needs cgroup v2 alone, and the machine may mix it with v1.
    if (unified := _cgroup2_mount()) != CGROUPS:
        run("mount", "--bind", unified, CGROUPS)

    # This also hides the machine's D-Bus, and its names of network namespaces.
    run("mount", "-t", "tmpfs", "-o", "mode=755", "scratch", "/run")
    scratch = Path("/run/hosts")
    scratch.mkdir()
    return scratch


def cgroup() -> Path:
    """The cgroup under which the hosts run."""
    return CGROUPS / os.environ[_MARKER]


def _cgroup2_mount() -> Path:
    for line in Path("/proc/mounts").read_text().splitlines():
        _, folder, kind, *_ = line.split()
        if kind == "cgroup2":
            return Path(folder)
    raise Failure("this machine has no cgroup2 mount")


def _remove_cgroup(top: Path) -> None:
    try:
        for folder, _, _ in os.walk(top, topdown=False):
            os.rmdir(folder)
    except OSError as error:
        raise Failure(str(error)) from error
