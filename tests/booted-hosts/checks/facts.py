"""What the server learns about a host, and the plan's warning about SSH sessions."""

from collections.abc import Callable
from typing import Any

import manual
from commands import eventually, expect
from fleet import WEB_ONLY, Fleet, accepting, warnings
from neighbours import DOCKER_PORT, PODMAN_PORT, enable_ufw, start_engines
from network import OFFICE, WEB1
from report import Report
from terminal import Terminal

_SESSION_WARNING = f"SSH session from {OFFICE.ipv4}"


def run(fleet: Fleet, report: Report) -> None:
    fleet.set_up()

    _own_services(fleet, report)
    _sessions(fleet, report)
    _neighbours(fleet, report)


def _own_services(fleet: Fleet, report: Report) -> None:
    with report.check("the facts give the id, the mode and the addresses"):
        _await(fleet, lambda facts: facts["id"] == "web1" and facts["mode"] == "enforce")
        _await(fleet, lambda facts: {WEB1.ipv4, WEB1.ipv6} <= set(facts["addresses"]))

    with report.check("they give sshd's port and its unit"):
        sshd = {"service": "tcp/22", "address": "0.0.0.0", "unit": "ssh.service"}
        _await(fleet, lambda facts: _has(facts["listening"], **sshd))
        _await(fleet, lambda facts: facts["ssh"]["ports"] == [22])

    with report.check("they follow a server that starts and stops"):
        fleet.web1.run("systemctl start httpd@9000")
        server = {"service": "tcp/9000", "unit": "httpd@9000.service"}
        _await(fleet, lambda facts: _has(facts["listening"], **server))

        fleet.web1.run("systemctl stop httpd@9000")
        _await(fleet, lambda facts: not _has(facts["listening"], service="tcp/9000"))


def _sessions(fleet: Fleet, report: Report) -> None:
    with Terminal(WEB1):
        with report.check("they list an open SSH session"):
            _await(fleet, _has_office_session)

    with report.check("they drop it when it ends"):
        _await(fleet, lambda facts: not _has_office_session(facts))

    with Terminal(WEB1):
        with report.check("a plan that refuses an open session warns of it"):
            fleet.push(WEB_ONLY)
            fleet.warns(_SESSION_WARNING)

        with report.check("a plan that keeps SSH open does not warn"):
            fleet.push(manual.first_rules() + accepting(9000))
            fleet.does_not_warn(_SESSION_WARNING)

        with report.check("`deploy --yes` prints that warning too"):
            output = fleet.deploy(WEB_ONLY)
            expect(warnings(output, _SESSION_WARNING), output)


def _neighbours(fleet: Fleet, report: Report) -> None:
    start_engines(fleet.web1)

    for bridge, port in (("docker0", DOCKER_PORT), ("podman0", PODMAN_PORT)):
        with report.check(f"they give the container bridge {bridge} and its published port"):
            _await(fleet, lambda facts: _has(facts["bridges"], name=bridge, containers=True))
            _await(fleet, lambda facts: _has(facts["published"], service=f"tcp/{port}"))

    with report.check("they name ufw once it is on"):
        _await(fleet, lambda facts: not _has(facts["firewalls"], name="ufw"))
        enable_ufw(fleet.web1, 22)
        _await(fleet, lambda facts: _has(facts["firewalls"], name="ufw"))


def _await(fleet: Fleet, holds: Callable[[Any], bool]) -> None:
    """Facts take about 2 s to follow the host. The rest is for a busy machine."""

    def look() -> None:
        facts = fleet.facts()
        try:
            expect(holds(facts), facts)
        except (KeyError, TypeError):
            expect(False, facts)

    eventually(look, seconds=6)


def _has(entries: list[dict[str, object]], **fields: object) -> bool:
    return any(fields.items() <= entry.items() for entry in entries)


def _has_office_session(facts: Any) -> bool:
    return any(
        session["from"].startswith(f"{OFFICE.ipv4}:") and session["to"] == f"{WEB1.ipv4}:22"
        for session in facts["ssh"]["sessions"]
    )
