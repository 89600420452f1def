"""A closed network: the hosts' LAN, an office and the world, around one router.

The router is the sandbox's own network namespace, which has no link to the machine.
"""

import ctypes
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal

from commands import Word, expect, run

Outcome = Literal["open", "silent", "refused", "dropped"]
_CLONE_NEWNET = 0x40000000


@dataclass(frozen=True)
class Node:
    """A network namespace with one interface, on the router's bridge `link`."""

    name: str
    link: str
    ipv4: str
    ipv6: str

    @property
    def namespace(self) -> str:
        """The file that stands for the namespace."""
        return f"/run/netns/{self.name}"

    @property
    def gateway4(self) -> str:
        """The router's IPv4 address on this link."""
        return self.ipv4.rpartition(".")[0] + ".1"

    @property
    def gateway6(self) -> str:
        """The router's IPv6 address on this link."""
        return self.ipv6.rpartition(":")[0] + ":1"

    def plug(self) -> None:
        """Makes the namespace, with no rules, no tracked connections and `eth0` not set up."""
        # The same MAC address each time, or its neighbours would miss it after a reboot.
        mac = "02:00:" + socket.inet_aton(self.ipv4).hex(":")
        _ip(
            f"netns add {self.name}",
            f"link add to-{self.name} up master {self.link} type veth"
            f" peer name eth0 address {mac} netns {self.name}",
        )

    def unplug(self) -> None:
        """Undoes `plug`."""
        _ip(f"link delete to-{self.name}", f"netns delete {self.name}")

    def command(self, *command: Word) -> list[Word]:
        """A command line that runs one of the machine's programs at this node."""
        return ["nsenter", f"--net={self.namespace}", *command]

    def tcp_socket(self, family: socket.AddressFamily) -> socket.socket:
        """A socket that belongs to this node."""

        def create() -> socket.socket:
            with open(self.namespace) as namespace:
                status = ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET)
            expect(status == 0, f"cannot enter {self.namespace}")
            return socket.socket(family)

        # Entering a namespace moves only the calling thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(create).result(10)

    def probe(self, address: str, port: int, seconds: float = 2) -> Outcome:
        """Opens a new connection and sends an HTTP request. Any answer, even sshd's, is "open"."""
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with self.tcp_socket(family) as connection:
            connection.settimeout(seconds)
            try:
                connection.connect((address, port))
            except TimeoutError:
                return "dropped"
            except OSError:
                return "refused"

            try:
                connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
                return "open" if connection.recv(1) else "silent"
            except OSError:
                return "silent"

    def reaches(self, address: str, port: int) -> None:
        """Expects a server to answer a new connection from here."""
        outcome = self.probe(address, port, seconds=4)
        expect(outcome == "open", f"{self.name} to {address} port {port}: {outcome}")

    def is_dropped_at(self, address: str, port: int) -> None:
        """Expects a new connection from here to get no reply, not even a refusal."""
        outcome = self.probe(address, port, seconds=1.5)
        expect(outcome == "dropped", f"{self.name} to {address} port {port}: {outcome}")


SMC = Node("smc", "lan", "192.0.2.10", "2001:db8:1::10")
WEB1 = Node("web1", "lan", "192.0.2.11", "2001:db8:1::11")
OFFICE = Node("office", "office", "198.51.100.7", "2001:db8:10::7")
WORLD = Node("world", "world", "203.0.113.9", "2001:db8:99::9")


def build() -> None:
    """Sets up the router, the office, and the world with a web server on port 80."""
    run("sysctl", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
    for node in (SMC, OFFICE, WORLD):
        _ip(
            f"link add {node.link} up address 02:00:00:00:00:01 type bridge",
            f"address add {node.gateway4}/24 dev {node.link}",
            f"address add {node.gateway6}/64 dev {node.link} nodad",
        )

    for node in (OFFICE, WORLD):
        node.plug()
        settings = [
            "link set eth0 up",
            f"address add {node.ipv4}/24 dev eth0",
            f"address add {node.ipv6}/64 dev eth0 nodad",
            f"route add default via {node.gateway4}",
            f"route add default via {node.gateway6}",
        ]
        run(*node.command("ip", "-batch", "-"), stdin="\n".join(settings))

    server = WORLD.tcp_socket(socket.AF_INET)
    server.bind((WORLD.ipv4, 80))
    server.listen()
    threading.Thread(target=_serve, args=[server], daemon=True).start()


def _serve(server: socket.socket) -> None:
    while True:
        connection, _ = server.accept()
        with connection:
            connection.settimeout(2)
            try:
                connection.recv(4096)
                connection.sendall(b"HTTP/1.0 200 OK\r\n\r\nthe world\n")
            except OSError:
                continue


def _ip(*commands: str) -> None:
    run("ip", "-batch", "-", stdin="\n".join(commands))
