"""Upgrading a fleet from the released packages, with Docker, Podman and ufw running."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import manual
from commands import eventually, expect
from fleet import PRIVATE_PORT, Fleet, accepting
from host import Host
from neighbours import enable_ufw, start_engines
from network import OFFICE, WEB1, WORLD
from report import Report


def run(fleet: Fleet, report: Report) -> None:
    start_engines(fleet.web1)
    enable_ufw(fleet.web1, 22, 80, PRIVATE_PORT, 9000)
    fleet.web1.run("systemctl enable --now httpd@9000")

    fleet.set_up(fleet.released_packages)
    fleet.admin(f"ban {WORLD.ipv4} --yes")
    eventually(lambda: WORLD.is_dropped_at(WEB1.ipv4, 80))

    # A host in service has booted since it enrolled, so the released spacewall-restore has run.
    fleet.web1.reboot()
    fleet.await_sync()
    fleet.expect_rules_in_force()

    with report.check("the rules and the ban are in force throughout the upgrade"), _watching():
        with report.check("the SMC upgrades, and the old agent is in sync with it"):
            fleet.smc.run("smc backup /var/backups/smc.bak")
            _upgrade(fleet, fleet.smc, "spacewall-smc", "spacewall-admin")
            fleet.await_sync()

        with report.check("the agent upgrades, and is in sync"):
            _upgrade(fleet, fleet.web1, "spacewall-agent")
            fleet.await_sync()

    with report.check("a deployment works, and the ban stays"):
        fleet.deploy(manual.first_rules() + accepting(9000))
        OFFICE.reaches(WEB1.ipv4, 9000)
        WORLD.is_dropped_at(WEB1.ipv4, 80)

        bans = fleet.admin("bans").stdout
        expect(WORLD.ipv4 in bans, bans)

    with report.check("spacewall-restore loads the rules, with no reboot since the upgrade"):
        fleet.web1.run("systemctl stop spacewall-agent && nft delete table inet spacewall")
        fleet.web1.run("systemctl start spacewall-restore")
        fleet.expect_rules_in_force()

    with report.check("the rules and the ban outlive a reboot"):
        fleet.web1.reboot()
        fleet.expect_rules_in_force()
        WORLD.is_dropped_at(WEB1.ipv4, 80)
        fleet.await_sync()


def _upgrade(fleet: Fleet, host: Host, daemon: str, *others: str) -> None:
    """Installs the new packages, which must restart the daemon."""
    before = host.unit_property(daemon, "MainPID")

    # Unlike apt, dpkg also replaces a package that has the same version.
    host.receive(fleet.packages, "/root/new")
    files = " ".join(f"/root/new/{package}_*.deb" for package in (daemon, *others))
    host.run(f"dpkg --install {files}", seconds=120)

    after = host.unit_property(daemon, "MainPID")
    expect(after not in (before, "0"), f"{daemon} was process {before}, and is now {after}")


@contextmanager
def _watching() -> Iterator[None]:
    """Probes web1 for as long as the block runs. One wrong outcome is a failure."""
    done = threading.Event()

    def watch() -> None:
        while not done.is_set():
            for source, port in ((OFFICE, PRIVATE_PORT), (WORLD, 80)):
                outcome = source.probe(WEB1.ipv4, port, seconds=0.02)
                expect(outcome == "dropped", f"{source.name} got through to port {port}")
            OFFICE.reaches(WEB1.ipv4, 80)

    with ThreadPoolExecutor(1) as thread:
        watcher = thread.submit(watch)
        try:
            yield
        finally:
            done.set()
        watcher.result(10)
