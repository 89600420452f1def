"""Follows the manual on booted Debian hosts. Run it with `make test-hosts`."""

import argparse
import os
import signal
import sys
from pathlib import Path

import image
import sandbox
from checks import GROUPS
from commands import expect
from lab import Lab
from report import Report


def main() -> int:
    """Runs first on the machine, to make the sandbox, and then again inside it."""
    groups = _chosen_groups()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.default_int_handler)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    os.umask(0o022)

    report = Report()
    with report.step("the test bed is ready"):
        expect(os.geteuid() == 0, "booting hosts takes root")
        packages = _folder("PACKAGES")
        released = _folder("RELEASED_PACKAGES") if "upgrade" in groups else packages
        archive = image.ensure()

        if not sandbox.is_inside():
            return sandbox.run_inside()

        lab = Lab(sandbox.prepare(), archive, packages, released)
        for name in groups:
            report.heading(name)
            with report.step(f"the group {name} runs to its end"), lab.hosts() as fleet:
                GROUPS[name].run(fleet, report)

    return report.finish()


def _chosen_groups() -> list[str]:
    listing = [f"  {name:11} {group.__doc__}" for name, group in GROUPS.items()]
    parser = argparse.ArgumentParser(
        prog="tests/booted-hosts",
        description=__doc__,
        epilog="\n".join(["groups:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("group", nargs="*", help="the checks to run; all by default")

    groups: list[str] = parser.parse_args().group
    for name in groups:
        if name not in GROUPS:
            parser.error(f"there is no group {name}; choose from {', '.join(GROUPS)}")
    return groups or list(GROUPS)


def _folder(variable: str) -> Path:
    """The folder of packages that an environment variable names."""
    expect(os.environ.get(variable), f"set {variable} to a folder of packages")
    folder = Path(os.environ[variable]).resolve()

    for package in ("smc", "agent", "admin"):
        pattern = f"spacewall-{package}_*.deb"
        found = list(folder.glob(pattern))
        expect(len(found) == 1, f"{folder} must hold one {pattern}, and has {len(found)}")
    return folder


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
