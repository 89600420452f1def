"""Docker's and Podman's published ports, ways out and DNS, under the `containers` setting."""

import re

import manual
from commands import eventually, expect
from fleet import Fleet, accepting, lines_with, warnings
from neighbours import DOCKER_PORT, PODMAN_PORT, Engine, enable_ufw, start_engines
from network import OFFICE, WEB1, WORLD
from report import Report

_PORTS = {"docker": DOCKER_PORT, "podman": PODMAN_PORT}

# Keeps port 8090 to the office, by way of a chain with a hook and a named one.
_NARROWING = """
[firewall.web1.chain.late]
hook     = "forward"
priority = 10

[[firewall.web1.rule]]
chain         = "late"
original_port = 8090
dnat          = true
state         = "new"
log           = true
action        = "jump"
target        = "narrow"

[[firewall.web1.rule]]
chain  = "narrow"
from   = ["any", "!office"]
action = "drop"
"""


def run(fleet: Fleet, report: Report) -> None:
    docker, podman = start_engines(fleet.web1)

    with report.check("before Spacewall, the containers are open both ways"):
        for engine in (docker, podman):
            eventually(lambda: WORLD.reaches(WEB1.ipv4, _PORTS[engine.program]))
            _fetches(engine, "app")
        eventually(lambda: WORLD.reaches(WEB1.ipv6, DOCKER_PORT))

    fleet.set_up()
    _without_the_setting(fleet, report)
    _for_the_office(fleet, report, docker, podman)
    _later_networks(report, docker, podman)
    _inbound_only(fleet, report, docker, podman)
    _narrowed(fleet, report, docker)
    _over_ipv6(fleet, report, docker)


def _without_the_setting(fleet: Fleet, report: Report) -> None:
    fleet.push(manual.first_rules() + accepting(9000))

    for program, port in _PORTS.items():
        with report.check(f"the README's rules close {program}'s port, and the plan says so"):
            OFFICE.is_dropped_at(WEB1.ipv4, port)
            fleet.warns(f"published port tcp/{port}")

    with report.check("the plan says that a rule in input opens Docker's port over IPv6"):
        fleet.push(manual.first_rules() + accepting(DOCKER_PORT))
        fleet.warns(f"would open the published port tcp/{DOCKER_PORT} over IPv6")

    with report.check("the plan says that containers cannot go out"):
        fleet.warns("containers on docker0")

    with report.check("Docker and Podman are neither a note nor a trouble"):
        notes = fleet.admin("firewalls").stdout
        expect(not re.search("(?i)docker|podman|netavark|also filter", notes), notes)

        status = fleet.web1.run("firewall-agent status").text
        expect(not lines_with(status, "trouble:"), status)


def _for_the_office(fleet: Fleet, report: Report, docker: Engine, podman: Engine) -> None:
    with report.check("`containers` deploys, with no warning that they cannot go out"):
        output = fleet.deploy(_rules('outbound = true, published = ["office"]'))
        expect(not warnings(output, "containers on"), output)

    for engine in (docker, podman):
        with report.check(f"{engine.program}'s port is open to the office alone"):
            _office_only(WEB1.ipv4, _PORTS[engine.program])

        with report.check(f"{engine.program}'s containers can go out"):
            _fetches(engine, "app")

    with report.check("docker-proxy's port over IPv6 is open to the office alone"):
        _office_only(WEB1.ipv6, DOCKER_PORT)


def _later_networks(report: Report, docker: Engine, podman: Engine) -> None:
    networks = [
        (docker, "later", "", 8090),
        (docker, "named", "--opt com.docker.network.bridge.name=shop", 8091),
        (podman, "later", "", 8092),
    ]
    for engine, name, options, port in networks:
        with report.check(f"the same holds on {engine.program}'s new network `{name}`"):
            engine.run(f"network create {options} {name}")
            engine.serve(name, f"--network {name} --publish {port}:80")

            _fetches(engine, name)
            _office_only(WEB1.ipv4, port)

    with report.check("Podman's containers find each other by name"):
        podman.serve("peer", "--network later")
        _fetches(podman, "later", server="peer")


def _inbound_only(fleet: Fleet, report: Report, docker: Engine, podman: Engine) -> None:
    with report.check('`published = "any"` deploys, with no warning of a published port'):
        output = fleet.deploy(_rules('outbound = false, published = "any"'))
        expect(not warnings(output, "published port"), output)

    for engine in (docker, podman):
        with report.check(f"{engine.program}'s port is open to all, with no way out"):
            WORLD.reaches(WEB1.ipv4, _PORTS[engine.program])

            # The container works: it gets its own page.
            _fetches(engine, "app", server="127.0.0.1")
            outside = engine.fetch("app")
            expect(outside.status != 0, outside.text)

    with report.check("docker-proxy's port over IPv6 is then open to all"):
        WORLD.reaches(WEB1.ipv6, DOCKER_PORT)


def _narrowed(fleet: Fleet, report: Report, docker: Engine) -> None:
    with report.check("a rule in forward narrows one port, over IPv6 too"):
        fleet.deploy(_rules('outbound = true, published = "any"') + _NARROWING + accepting(8090))
        for address in (WEB1.ipv4, WEB1.ipv6):
            _office_only(address, 8090)
            WORLD.reaches(address, DOCKER_PORT)

    with report.check("a port that is published on one address opens no program on another"):
        fleet.web1.run(f"systemd-run busybox httpd -f -p [{WEB1.ipv6}]:8093 -h /srv/www")
        docker.serve("ipv4", "--publish 0.0.0.0:8093:80 --publish 8094:80")

        eventually(lambda: WORLD.reaches(WEB1.ipv6, 8094), seconds=5)
        WORLD.reaches(WEB1.ipv4, 8093)
        WORLD.is_dropped_at(WEB1.ipv6, 8093)


def _over_ipv6(fleet: Fleet, report: Report, docker: Engine) -> None:
    rules = _rules('published = "any"', more='default.output = "drop"')

    with report.check("the plan names a port that is published on IPv6 alone, and stays closed"):
        docker.serve("ipv6", "--publish [::]:8095:80")
        fleet.push(rules)
        fleet.warns("Docker's tcp/8095 at :: would be closed")
        WORLD.is_dropped_at(WEB1.ipv6, 8095)

    with report.check("the plan says that ufw would drop what Docker's proxy gets"):
        enable_ufw(fleet.web1, 22, 80, 443, 8094)
        fleet.warns(f"ufw would still drop the published port tcp/{DOCKER_PORT} over IPv6")
        fleet.does_not_warn("tcp/8094")
        WORLD.is_dropped_at(WEB1.ipv6, DOCKER_PORT)

    with report.check("the proxy reaches its container though outgoing traffic is dropped"):
        fleet.deploy(rules)
        eventually(lambda: WORLD.reaches(WEB1.ipv6, 8094), seconds=5)


def _rules(containers: str, more: str = "") -> str:
    return f"""
[addresses]
office = ["198.51.100.0/24", "2001:db8:10::/48"]

[firewall.web1]
containers = {{ {containers} }}
{more}

{manual.first_rules()}"""


def _office_only(address: str, port: int) -> None:
    eventually(lambda: OFFICE.reaches(address, port), seconds=5)
    WORLD.is_dropped_at(address, port)


def _fetches(engine: Engine, container: str, server: str = WORLD.ipv4) -> None:
    def fetch() -> None:
        result = engine.fetch(container, server)
        expect(result.status == 0, f"no page from {server} in {container}: {result.text}")

    eventually(fetch, seconds=5)
