"""The two hosts, and what an admin does with Spacewall on them."""

import json
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import manual
from commands import Result, eventually, expect
from host import Host
from network import OFFICE, SMC, WEB1
from terminal import USER, Terminal

# A port of web1 that has a server, and that no rule accepts.
PRIVATE_PORT = 5432

# The README's rules without the one for SSH.
WEB_ONLY = """
[[firewall.web1.rule]]
name    = "web"
service = ["tcp/80", "tcp/443"]
action  = "accept"
"""


@dataclass(frozen=True)
class Fleet:
    """The server, one host, and the folders of packages for them."""

    smc: Host
    web1: Host
    packages: Path
    released_packages: Path

    def set_up(self, packages: Path | None = None) -> None:
        """Starts web1's servers and follows the README, up to its first deployment and the UI."""
        self.start_servers()
        self.smc.receive(packages or self.packages, f"/home/{USER}")

        with Terminal(SMC) as terminal:
            manual.follow(terminal)

    def start_servers(self) -> None:
        """Lets web1 answer on port 80 and on the private port."""
        self.web1.run(f"systemctl enable --now httpd@80 httpd@{PRIVATE_PORT}")
        eventually(lambda: OFFICE.reaches(WEB1.ipv4, 80))
        eventually(lambda: WEB1.reaches(WEB1.ipv4, PRIVATE_PORT))

    def as_user(self, script: str, stdin: str = "") -> Result:
        """Runs a script in the admin's home on the server."""
        command = f"cd /home/{USER} && runuser -u {USER} -- sh -ec {shlex.quote(script)}"
        return self.smc.run(command, stdin, seconds=120)

    def admin(self, arguments: str) -> Result:
        """Runs `admin-tui`, which must succeed."""
        return self.as_user(f"admin-tui {arguments}")

    def push(self, rules: str, firewall: str = "web1") -> None:
        """Replaces a firewall's file in the admin's folder, and pushes the folder."""
        self.as_user(f"cat >rules/{firewall}.toml && admin-tui push rules", stdin=rules)

    def deploy(self, rules: str, firewall: str = "web1") -> str:
        """Pushes and deploys rules that differ from those in force. Returns all that it printed."""
        self.push(rules, firewall)
        output = self.admin("deploy --yes").text
        expect("committed" in output, output)
        return output

    def facts(self) -> Any:
        """What the server knows about web1."""
        return json.loads(self.admin("firewall show web1 --json").stdout)

    def warns(self, *phrases: str) -> None:
        """Expects the plan to have a warning with all the phrases, once the facts have arrived."""

        def look() -> None:
            plan = self.admin("plan").text
            expect(warnings(plan, *phrases), plan)

        eventually(look, seconds=6)

    def does_not_warn(self, *phrases: str) -> None:
        """The opposite of `warns`."""

        def look() -> None:
            plan = self.admin("plan").text
            expect(not warnings(plan, *phrases), plan)

        eventually(look, seconds=6)

    def await_sync(self) -> None:
        """Waits until web1 is connected, and the server shows it `in sync`."""

        def look() -> None:
            listing = self.admin("firewalls").stdout
            expect(re.search(r"(?m)^web1 +yes +in sync", listing), listing)

        await_connection(self.web1)
        eventually(look)

    def expect_rules_in_force(self) -> None:
        """Expects web1's port 80 to be open and its private port closed."""
        eventually(lambda: OFFICE.reaches(WEB1.ipv4, 80))
        OFFICE.is_dropped_at(WEB1.ipv4, PRIVATE_PORT)


def await_connection(host: Host) -> None:
    """Waits until a host's agent is connected. It may take 14 s to notice a server's restart."""

    def look() -> None:
        status = host.run("firewall-agent status --json").stdout
        expect(json.loads(status)["connected"], status)

    eventually(look, seconds=30)


def accepting(port: int) -> str:
    """A rule that accepts a TCP port from anywhere."""
    return f"""
[[firewall.web1.rule]]
name    = "port-{port}"
service = "tcp/{port}"
action  = "accept"
"""


def lines_with(text: str, *phrases: str) -> list[str]:
    """The lines that have all the phrases."""
    return [line for line in text.splitlines() if all(phrase in line for phrase in phrases)]


def warnings(plan: str, *phrases: str) -> list[str]:
    """A plan's warnings that have all the phrases."""
    return lines_with(plan, "warning: ", *phrases)
