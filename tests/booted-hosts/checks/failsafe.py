"""Failsafe SSH, when sshd moves and when agent.toml is broken."""

from commands import eventually, expect
from fleet import WEB_ONLY, Fleet, lines_with
from network import OFFICE, SMC, WEB1
from report import Report


def run(fleet: Fleet, report: Report) -> None:
    web1 = fleet.web1
    fleet.set_up()
    fleet.deploy(WEB_ONLY)

    with report.check("with no rule for SSH, it is open from the enrolling address alone"):
        _expect_failsafe(22)

    with report.check("it follows sshd to another port"):
        web1.run("echo 'Port 2222' >>/etc/ssh/sshd_config && systemctl restart ssh")
        _expect_failsafe(2222)

    with report.check("it is on that port after a reboot"):
        web1.reboot()
        _expect_failsafe(2222)

    with report.check("it follows sshd back"):
        web1.run("sed -i '/^Port 2222/d' /etc/ssh/sshd_config && systemctl restart ssh")
        _expect_failsafe(22)

    web1.run("echo 'report_intervall = \"5s\"' >>/var/lib/spacewall-agent/agent.toml")
    web1.reboot()

    with report.check("after a typo in agent.toml and a reboot, it is still open"):
        fleet.expect_rules_in_force()
        _expect_failsafe(22)

    with report.check("the agent runs on its last good settings"):
        fleet.await_sync()

    with report.check("`status` names agent.toml as a trouble"):
        status = web1.run("firewall-agent status").text
        expect(lines_with(status, "trouble:", "agent.toml"), status)


def _expect_failsafe(port: int) -> None:
    eventually(lambda: SMC.reaches(WEB1.ipv4, port), seconds=6)
    OFFICE.is_dropped_at(WEB1.ipv4, port)
