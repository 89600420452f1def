"""The README's rules on the SMC's own machine."""

import manual
from fleet import PRIVATE_PORT, Fleet, accepting, await_connection
from network import OFFICE, SMC
from report import Report
from terminal import PASSWORD, USER, Terminal


def run(fleet: Fleet, report: Report) -> None:
    fleet.set_up()
    _install_client_on_web1(fleet)
    fleet.smc.run(f"systemctl enable --now httpd@{PRIVATE_PORT}")

    with report.check("the SMC's machine enrols, and takes the README's rules"):
        with Terminal(SMC) as terminal:
            terminal.run("sudo apt install ./spacewall-agent_*.deb")
            terminal.run("sudo smc firewall add mgmt --affiliation acme >mgmt.token")
            terminal.run("sudo firewall-agent enroll --token-file mgmt.token")
        await_connection(fleet.smc)

        fleet.deploy(manual.first_rules().replace("web1", "mgmt"), firewall="mgmt")
        OFFICE.is_dropped_at(SMC.ipv4, PRIVATE_PORT)

    _new_connections(fleet, report, "then", port=9000)

    with report.check("its rules are in force after a reboot"):
        fleet.smc.reboot()
        OFFICE.is_dropped_at(SMC.ipv4, PRIVATE_PORT)
        OFFICE.reaches(SMC.ipv4, 22)
        await_connection(fleet.smc)

    _new_connections(fleet, report, "after the reboot", port=9001)


def _new_connections(fleet: Fleet, report: Report, when: str, port: int) -> None:
    with report.check(f"{when}, an admin on another machine can log in"):
        login = f"admin-tui login smc.example.com:7443 --ca /root/ca.pem --user {USER}"
        fleet.web1.run(f"{login} --password-stdin", stdin=PASSWORD)

    with report.check(f"{when}, a restarted agent connects and takes a deployment"):
        fleet.web1.run("systemctl restart spacewall-agent")
        fleet.await_sync()
        fleet.deploy(manual.first_rules() + accepting(port))


def _install_client_on_web1(fleet: Fleet) -> None:
    fleet.web1.receive(fleet.packages, "/root")
    fleet.web1.run("dpkg --install /root/spacewall-admin_*.deb")
    fleet.web1.write("/root/ca.pem", fleet.as_user("cat /var/lib/spacewall-smc/ca.pem").stdout)
