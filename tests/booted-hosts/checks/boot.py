"""The units under systemd: the order at boot, spacewall-restore, and the journal."""

import re

from commands import eventually, expect
from fleet import PRIVATE_PORT, Fleet
from host import REAL_NFT, TABLES_BEFORE_NETWORK, Host
from network import OFFICE, WEB1
from report import Report

_TIME_STAMP = re.compile(r"(?m)^\W*(\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d)")

# Slow once, early in a boot. Its mark is in the only folder that spacewall-restore may write to.
_SLEPT = "/var/lib/spacewall-agent/nft-has-slept"
_SLOW_NFT = f"""#!/bin/sh
if [ ! -e {TABLES_BEFORE_NETWORK} ] && mkdir {_SLEPT} 2>/dev/null; then sleep 25; fi
exec {REAL_NFT} "$@"
"""


def run(fleet: Fleet, report: Report) -> None:
    fleet.set_up()

    _journal(fleet, report)
    _reboots(fleet, report)
    _restore_by_hand(fleet, report)


def _journal(fleet: Fleet, report: Report) -> None:
    web1 = fleet.web1

    with report.check("the agent repairs `nft flush ruleset`"):
        web1.run("nft flush ruleset")
        eventually(lambda: web1.run("nft list table inet spacewall"))
        fleet.expect_rules_in_force()

    with report.check("the journal has that line with the priority warning"):
        query = "journalctl --quiet --unit spacewall-agent --priority warning..warning"
        eventually(lambda: web1.run(f"{query} --grep repaired"), seconds=5)

    for host, unit in ((web1, "spacewall-agent"), (fleet.smc, "spacewall-smc")):
        with report.check(f"{unit}'s lines have no time stamp of their own"):
            lines = host.run(f"journalctl --output cat _SYSTEMD_UNIT={unit}.service").stdout
            expect(lines and not _TIME_STAMP.search(lines), lines)


def _reboots(fleet: Fleet, report: Report) -> None:
    web1 = fleet.web1

    with report.check("the rules are in force before the network, with nftables.service on"):
        # Debian's nftables.conf flushes every table.
        web1.run("systemctl enable nftables")
        web1.reboot()
        _expect_rules_before_network(fleet)
        fleet.await_sync()

    with report.check("they are also when nft takes 25 s at boot"):
        web1.run("systemctl disable nftables && rm /usr/sbin/nft")
        web1.run("cat >/usr/sbin/nft && chmod 755 /usr/sbin/nft", stdin=_SLOW_NFT)
        web1.reboot()

        web1.run(f"test -d {_SLEPT}")
        _expect_rules_before_network(fleet)


def _restore_by_hand(fleet: Fleet, report: Report) -> None:
    web1 = fleet.web1
    web1.reboot()
    web1.run("systemctl stop spacewall-agent")

    with report.check("starting an unrelated service does not load the rules"):
        _delete_table(web1)
        web1.run("systemctl start httpd@9000")
        eventually(lambda: expect(not (jobs := _jobs(web1)), jobs))
        OFFICE.reaches(WEB1.ipv4, PRIVATE_PORT)

    for time in ("first", "second"):
        with report.check(f"starting spacewall-restore loads them, the {time} time"):
            _delete_table(web1)
            web1.run("systemctl start spacewall-restore")
            fleet.expect_rules_in_force()


def _expect_rules_before_network(fleet: Fleet) -> None:
    tables = fleet.web1.run(f"cat {TABLES_BEFORE_NETWORK}").stdout
    log = fleet.web1.run("journalctl --boot --unit spacewall-restore").stdout
    expect("inet spacewall" in tables, f"tables before the network: {tables.split()}\n{log}")
    fleet.expect_rules_in_force()


def _delete_table(host: Host) -> None:
    host.run("nft 'add table inet spacewall; delete table inet spacewall'")


def _jobs(host: Host) -> str:
    return host.run("systemctl list-jobs --no-legend").stdout.strip()
