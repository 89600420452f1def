"""The groups of checks. Each module's `run` gets freshly booted hosts of its own."""

from types import ModuleType

from checks import boot, containers, facts, failsafe, readme, server, ufw, upgrade

GROUPS: dict[str, ModuleType] = {
    "readme": readme,
    "facts": facts,
    "containers": containers,
    "ufw": ufw,
    "failsafe": failsafe,
    "boot": boot,
    "server": server,
    "upgrade": upgrade,
}
