"""The Debian system that every host boots from, cached as one tar file."""

import hashlib
import os
import tempfile
from pathlib import Path

from commands import REPOSITORY, expect, run

CACHE = REPOSITORY / "target/hosts"
SUITE = "trixie"

# Arguments: an empty folder, the suite, the mirror and the tar file to write.
RECIPE = r"""
mount -t tmpfs -o mode=755 image "$1"
debootstrap --variant=minbase "$2" "$1" "$3"

# No daemon may start while we are still on the machine's own network.
printf '#!/bin/sh\nexit 101\n' >"$1/usr/sbin/policy-rc.d"
chmod 755 "$1/usr/sbin/policy-rc.d"

mount -t proc proc "$1/proc"
chroot "$1" apt-get update
DEBIAN_FRONTEND=noninteractive chroot "$1" apt-get install --yes --no-install-recommends \
    systemd-sysv libpam-systemd dbus ifupdown iproute2 procps sudo openssh-server \
    nftables iptables ufw docker.io docker-cli podman netavark aardvark-dns busybox-static
chroot "$1" apt-get clean
umount "$1/proc"

rm -r "$1/usr/sbin/policy-rc.d" "$1"/var/lib/apt/lists/*
tar --create --file "$4" --numeric-owner --exclude './dev/*' --directory "$1" .
"""


def ensure() -> Path:
    """Returns the image, after building it if this recipe has none yet."""
    digest = hashlib.sha256(RECIPE.encode()).hexdigest()[:12]
    image = CACHE / f"{SUITE}-{digest}.tar"
    if image.exists():
        return image

    print(f"Building a Debian {SUITE} image, which takes a few minutes.", flush=True)
    CACHE.mkdir(parents=True, exist_ok=True)
    for outdated in CACHE.glob(f"{SUITE}-*.tar"):
        outdated.unlink()

    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        root = Path(scratch, "root")
        root.mkdir()
        unfinished = Path(scratch, "image.tar")

        isolated = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc"]
        recipe = ["sh", "-ec", RECIPE, "recipe"]
        run(*isolated, *recipe, root, SUITE, _mirror(), unfinished, seconds=1800)
        unfinished.rename(image)

    return image


def _mirror() -> str:
    """MIRROR, or else where this machine's apt gets Debian from."""
    if mirror := os.environ.get("MIRROR"):
        return mirror

    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    mirrors = [uri for uri in run(*query).stdout.split() if uri.startswith("http")]
    expect(mirrors, "apt knows no Debian mirror: run `apt-get update`, or set MIRROR to its URL")
    return mirrors[0]
