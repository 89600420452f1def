"""The other programs that filter or forward a host's packets: Docker, Podman and ufw."""

from commands import Result
from host import Host
from network import WORLD

DOCKER_PORT = 8080
PODMAN_PORT = 8081

# A container's files are the host's own busybox and web page, so nothing is pulled.
_IMAGE = "localhost/busybox"
_FILES = "tar --create --directory / usr/bin/busybox srv/www"


class Engine:
    """Docker or rootful Podman on a host."""

    def __init__(self, host: Host, program: str) -> None:
        self.program = program
        self._host = host

        # The console is in none of the host's cgroups, and Podman's helpers need one.
        self._command = f"systemd-run --quiet --scope {program}"

        if program == "docker":
            host.run("systemctl enable --now docker")
        host.run(f"{_FILES} | {self._command} import - {_IMAGE}")

    def run(self, arguments: str) -> Result:
        """Runs the engine's own command."""
        return self._host.run(f"{self._command} {arguments}")

    def serve(self, name: str, options: str) -> None:
        """Starts a container with a web server on its port 80."""
        server = "busybox httpd -f -p 80 -h /srv/www"

        # A limit on processes would need a cgroup controller that the host may not have.
        usual = "--detach --restart always --pull never --pids-limit 0"
        self.run(f"run {usual} --name {name} {options} {_IMAGE} {server}")

    def fetch(self, container: str, server: str = WORLD.ipv4) -> Result:
        """Tries to get a page from inside a container."""
        wget = f"busybox timeout 3 busybox wget -O - http://{server}/"
        return self._host.attempt(f"{self._command} exec {container} {wget}")


def start_engines(host: Host) -> tuple[Engine, Engine]:
    """Starts Docker and Podman, each with a container `app` that publishes a port."""
    docker = Engine(host, "docker")
    docker.serve("app", f"--publish {DOCKER_PORT}:80")

    # Docker drops whatever else the host forwards, unless its admin says otherwise.
    for direction in ("--in-interface", "--out-interface"):
        host.run(f"iptables --insert DOCKER-USER {direction} podman+ --jump ACCEPT")

    podman = Engine(host, "podman")
    podman.serve("app", f"--publish {PODMAN_PORT}:80")
    return docker, podman


def enable_ufw(host: Host, *ports: int) -> None:
    """Turns ufw on, with these TCP ports allowed."""
    for port in ports:
        host.run(f"ufw allow {port}/tcp")
    host.run("ufw --force enable")
