"""Turns the image into fresh pairs of hosts, as an admin would find them before Spacewall."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import network
from commands import run
from fleet import Fleet
from host import REAL_NFT, Host
from network import SMC, WEB1
from terminal import KEY, PASSWORD, USER

# The user has an SSH key for both hosts, and needs a password for sudo.
_SETTINGS = f"""
useradd --create-home --shell /bin/bash --groups sudo {USER}
echo {USER}:{PASSWORD} | chpasswd
install -d -m 700 -o {USER} /home/{USER}/.ssh
install -m 600 -o {USER} /key /home/{USER}/.ssh/id_ed25519
install -m 600 -o {USER} /key.pub /home/{USER}/.ssh/authorized_keys

echo '127.0.0.1 localhost' >/etc/hosts
echo '{SMC.ipv4} smc.example.com smc' >>/etc/hosts
echo '{WEB1.ipv4} web1' >>/etc/hosts
truncate --size 0 /etc/resolv.conf /etc/machine-id /etc/apt/sources.list
rm -f /var/lib/dbus/machine-id
cp /usr/sbin/nft {REAL_NFT}

# sshd would take the probes for attacks, and refuse their sources.
echo 'PerSourcePenalties no' >/etc/ssh/sshd_config.d/probes.conf

# The checks that want Docker turn it on.
systemctl disable docker.service docker.socket containerd.service
systemctl mask apt-daily.timer apt-daily-upgrade.timer

mkdir /srv/www
echo hello >/srv/www/index.html
cat >/etc/systemd/system/httpd@.service <<END
[Service]
ExecStart=/usr/bin/busybox httpd -f -p 0.0.0.0:%i -h /srv/www
[Install]
WantedBy=multi-user.target
END
"""


class Lab:
    """The network, and the system that all hosts share."""

    def __init__(self, scratch: Path, image: Path, packages: Path, released: Path) -> None:
        self._scratch = scratch
        self._system = scratch / "system"
        self._packages = packages
        self._released = released

        self._system.mkdir()
        run("tar", "-xf", image, "--numeric-owner", "-C", self._system, seconds=300)

        run("ssh-keygen", "-t", "ed25519", "-N", "", "-f", KEY)
        run("cp", KEY, f"{KEY}.pub", self._system)
        run("chroot", self._system, "sh", "-ec", _SETTINGS)

        network.build()

    @contextmanager
    def hosts(self) -> Iterator[Fleet]:
        """Boots `smc` and `web1` from clean disks, and destroys them afterwards."""
        with ExitStack() as cleanup:
            hosts = []
            for node in (SMC, WEB1):
                host = Host(node, self._system, self._scratch / node.name)
                cleanup.callback(host.destroy)
                host.power_on()
                hosts.append(host)

            for host in hosts:
                host.await_boot()

            smc, web1 = hosts
            yield Fleet(smc, web1, self._packages, self._released)
