"""Sharing a host with ufw, which is turned on and off under a running agent."""

import manual
from commands import eventually, expect
from fleet import Fleet, accepting
from neighbours import enable_ufw
from network import OFFICE, WEB1
from report import Report

_WARNING = "ufw would still drop"


def run(fleet: Fleet, report: Report) -> None:
    web1 = fleet.web1
    web1.run("systemctl start httpd@9000 httpd@9001")
    fleet.set_up()
    enable_ufw(web1, 22, 80, 443)

    with report.check("the fleet's notes name ufw once"):
        eventually(lambda: _expect_notes(fleet, 1), seconds=6)

    with report.check("the plan warns of a port that ufw would still drop, and of no other"):
        fleet.push(manual.first_rules() + accepting(9000))
        fleet.warns(_WARNING, "tcp/9000")
        fleet.does_not_warn(_WARNING, "tcp/80")

    with report.check("the warning goes after `ufw allow`"):
        fleet.warns(_WARNING)
        web1.run("ufw allow 9000/tcp")
        fleet.does_not_warn(_WARNING)

    with report.check("a deployment works after `ufw enable`"):
        web1.run("ufw allow 9000/tcp")
        OFFICE.is_dropped_at(WEB1.ipv4, 9000)
        fleet.deploy(manual.first_rules() + accepting(9000))
        OFFICE.reaches(WEB1.ipv4, 9000)

    with report.check("no note is left after `ufw disable`"):
        web1.run("ufw disable")
        eventually(lambda: _expect_notes(fleet, 0), seconds=6)

    with report.check("our rules stay in force, and a deployment works"):
        fleet.expect_rules_in_force()
        output = fleet.deploy(manual.first_rules() + accepting(9001))
        expect(_WARNING not in output, output)
        OFFICE.reaches(WEB1.ipv4, 9001)


def _expect_notes(fleet: Fleet, count: int) -> None:
    listing = fleet.admin("firewalls").stdout
    for phrase in ("also filtered by ufw", "also filter", "ufw"):
        expect(listing.count(phrase) == count, listing)
