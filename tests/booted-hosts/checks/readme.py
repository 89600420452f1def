"""The README's steps, on a host that runs Docker, Podman and ufw."""

from commands import eventually, expect
from fleet import PRIVATE_PORT, Fleet
from neighbours import enable_ufw, start_engines
from network import OFFICE, WEB1, WORLD
from report import Report
from terminal import Terminal


def run(fleet: Fleet, report: Report) -> None:
    start_engines(fleet.web1)
    # ufw lets the private port through, so only our rules can close it.
    enable_ufw(fleet.web1, 22, 80, PRIVATE_PORT)

    with Terminal(WEB1) as bystander:
        with report.check("the README's steps work as written"):
            fleet.set_up()
            fleet.await_sync()

        with report.check("an SSH session from the office outlives the first deployment"):
            bystander.run("true", seconds=10)

    with report.check("the office can log in again"), Terminal(WEB1) as terminal:
        terminal.run("true")

    with report.check("the web is open to the world, and another port is closed"):
        WORLD.reaches(WEB1.ipv4, 80)
        WORLD.is_dropped_at(WEB1.ipv4, PRIVATE_PORT)

    with report.check("the agent runs with CAP_NET_ADMIN alone"):
        agent = fleet.web1.unit_property("spacewall-agent", "MainPID")
        capabilities = fleet.web1.run(f"grep Cap /proc/{agent}/status").stdout
        expect(f"CapBnd:\t{1 << 12:016x}" in capabilities, capabilities)

    with report.check("rolling back the first deployment opens the host as before"):
        fleet.admin("rollback web1 --yes")
        eventually(lambda: OFFICE.reaches(WEB1.ipv4, PRIVATE_PORT))
        OFFICE.reaches(WEB1.ipv4, 22)

    with report.check("deploying again closes it, also after a reboot"):
        fleet.admin("deploy --yes")
        fleet.expect_rules_in_force()

        fleet.web1.reboot()
        fleet.expect_rules_in_force()
        OFFICE.reaches(WEB1.ipv4, 22)
        fleet.await_sync()
