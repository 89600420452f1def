"""One Debian host, booted by systemd-nspawn."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import sandbox
from commands import Failure, Result, attempt, eventually, expect, run
from network import Node

# The real nft, for use while a check has put a wrapper in its place.
REAL_NFT = "/usr/local/lib/nft"
TABLES_BEFORE_NETWORK = "/run/tables-before-network"

# systemd-nspawn's exit status when its guest asks for a reboot.
_REBOOT = 133

_INTERFACES = """\
auto lo eth0
iface lo inet loopback
iface eth0 inet static
    pre-up {nft} list tables >{tables}
    address {node.ipv4}/24
    gateway {node.gateway4}
iface eth0 inet6 static
    address {node.ipv6}/64
    gateway {node.gateway6}
    dad-attempts 0
"""


class Host:
    """A host with a disk of its own over the shared system. No firewall closes its console."""

    def __init__(self, node: Node, system: Path, folder: Path) -> None:
        self.node = node
        self._folder = folder
        self._root = folder / "root"
        self._nspawn: subprocess.Popen[bytes] | None = None

        for name in ("root", "changes", "work", "docker", "containers"):
            (folder / name).mkdir(parents=True)
        layers = f"lowerdir={system},upperdir={folder}/changes,workdir={folder}/work"
        run("mount", "-t", "overlay", "-o", layers, "disk", self._root)

        interfaces = _INTERFACES.format(node=node, nft=REAL_NFT, tables=TABLES_BEFORE_NETWORK)
        (self._root / "etc/network/interfaces").write_text(interfaces)
        (self._root / "etc/hostname").write_text(f"{node.name}\n")

    def power_on(self) -> None:
        """Starts the boot, in a new network namespace, as bare as a new kernel's."""
        self.node.plug()

        # A cgroup that has been booted in takes no new process, so each boot gets its own.
        cgroup = tempfile.mkdtemp(prefix=f"{self.node.name}-", dir=sandbox.cgroup())
        os.chmod(cgroup, 0o755)
        in_cgroup = ["sh", "-c", 'echo 0 >"$0/cgroup.procs" && exec "$@"', cgroup]

        nspawn = [
            "systemd-nspawn",
            "--boot",
            f"--directory={self._root}",
            f"--machine={self.node.name}",
            f"--network-namespace-path={self.node.namespace}",
            "--register=no",
            "--keep-unit",
            "--console=read-only",
            "--link-journal=no",
            "--resolv-conf=off",
            "--timezone=off",
            # For Docker and Podman, whose overlays cannot lie on another overlay.
            f"--bind={self._folder}/docker:/var/lib/docker",
            f"--bind={self._folder}/containers:/var/lib/containers",
            "--capability=CAP_NET_ADMIN",
            "--system-call-filter=@keyring bpf",
        ]
        with open(self._folder / "console", "wb") as console:
            self._nspawn = subprocess.Popen(
                [*in_cgroup, "env", "SYSTEMD_NSPAWN_API_VFS_WRITABLE=network", *nspawn],
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
                start_new_session=True,
            )

    def await_boot(self) -> None:
        """Waits until systemd has started all that it is going to."""
        try:
            eventually(lambda: self.run("systemctl is-active multi-user.target"), seconds=120)
        except Failure as failure:
            console = (self._folder / "console").read_text(errors="replace")
            raise Failure(f"{self.node.name} did not boot: {failure}\n{console[-2000:]}") from None

    def reboot(self) -> None:
        """Shuts down in good order, and boots again."""
        assert self._nspawn is not None
        self.attempt("systemctl reboot")
        status = self._nspawn.wait(120)
        expect(status == _REBOOT, f"systemd-nspawn ended with {status}")

        self.node.unplug()
        self.power_on()
        self.await_boot()

    def destroy(self) -> None:
        """Cuts the power, and frees the disk."""
        if self._nspawn is not None:
            if self._nspawn.poll() is None:
                os.kill(int(self._init()), signal.SIGKILL)
            self._nspawn.wait(30)
            self.node.unplug()

        run("umount", "--lazy", self._root)
        shutil.rmtree(self._folder)

    def run(self, script: str, stdin: str = "", seconds: float = 60) -> Result:
        """Runs a shell script as root at the console. It must succeed."""
        result = self.attempt(script, stdin, seconds)
        where = f"on {self.node.name}, `{script.strip()}`"
        expect(result.status == 0, f"{where} ended with {result.status}:\n{result.text}")
        return result

    def attempt(self, script: str, stdin: str = "", seconds: float = 60) -> Result:
        """Like `run`, with any exit status."""
        enter = ["nsenter", "--all", "--target", self._init()]
        environment = ["env", "-i", "HOME=/root", "LANG=C.UTF-8", "PATH=/usr/sbin:/usr/bin"]
        shell = ["bash", "-e", "-o", "pipefail", "-c", script]
        return attempt(*enter, *environment, *shell, stdin=stdin, seconds=seconds)

    def write(self, path: str, text: str) -> None:
        """Writes a file as root."""
        self.run(f"cat >{path}", stdin=text)

    def receive(self, packages: Path, folder: str) -> None:
        """Copies the packages into a folder on the host."""
        destination = self._root / folder.lstrip("/")
        destination.mkdir(exist_ok=True)
        for package in packages.glob("spacewall-*.deb"):
            shutil.copyfile(package, destination / package.name)

    def unit_property(self, unit: str, name: str) -> str:
        """One value from `systemctl show`."""
        return self.run(f"systemctl show --value --property {name} {unit}").stdout.strip()

    def _init(self) -> str:
        """The process id of the host's systemd, which is systemd-nspawn's only child."""
        assert self._nspawn is not None
        children = attempt("pgrep", "--parent", str(self._nspawn.pid), "--exact", "systemd")
        expect(children.status == 0, f"{self.node.name} is not running")
        return children.stdout.strip()
