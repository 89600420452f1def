//! Recognises the tools that make chains and tables of their own.

/// Each tool, by the start of its tables' or chains' names, in lower case.
#[rustfmt::skip]
const OWNERS: [(&str, &str); 21] = [
    ("docker", "Docker"), ("kube-", "Kubernetes"), ("cali-", "Calico"), ("cilium", "Cilium"),
    ("flannel", "Flannel"), ("weave", "Weave Net"), ("cni-", "a CNI plugin"),
    ("netavark", "Podman"), ("libvirt", "libvirt"), ("lxd", "LXD"), ("incus", "Incus"),
    ("f2b-", "Fail2ban"), ("fail2ban", "Fail2ban"), ("crowdsec", "CrowdSec"),
    ("sshguard", "SSHGuard"), ("ts-", "Tailscale"), ("miniupnpd", "MiniUPnPd"), ("ufw", "ufw"),
    ("shorewall", "Shorewall"), ("firewalld", "firewalld"), ("pvefw", "Proxmox VE"),
];

/// The tools that are the firewall being replaced. They rewrite their chains at each start, where
/// the others go on changing theirs as they run.
const FRONT_ENDS: [&str; 3] = ["ufw", "Shorewall", "firewalld"];

/// The most chains that a note names.
const MAX_NAMED: usize = 12;

/// The tool that makes a table or a chain of this name, such as `Docker` or `ufw`.
///
/// It goes by the start of either name, ignoring case, and returns `None` if it knows neither.
pub fn owner(table: &str, chain: &str) -> Option<&'static str> {
    let names = [table, chain].map(str::to_ascii_lowercase);
    let owns = |start: &str| names.iter().any(|name| name.starts_with(start));
    OWNERS
        .iter()
        .find(|(start, _)| owns(start))
        .map(|(_, tool)| *tool)
}

/// The note that says what to do about a tool's chains.
pub(super) fn advice(tool: &str, chains: &[&str]) -> String {
    let mut names = chains[..chains.len().min(MAX_NAMED)].join(", ");
    if chains.len() > MAX_NAMED {
        names += &format!(" and {} more", chains.len() - MAX_NAMED);
    }

    let advice = if FRONT_ENDS.contains(&tool) {
        "turn it off once this firewall is deployed, or both will filter"
    } else {
        "the import holds a copy as of this dump, which will not follow its changes"
    };

    format!("{tool} will go on managing its chains ({names}): {advice}")
}
