//! The tools that make chains and tables of their own.

/// By the start of the name, in lower case. A tool that runs goes on changing its chains; the
/// others rewrite them at each start.
#[rustfmt::skip]
const OWNERS: [(&str, &str); 21] = [
    ("docker", "Docker"), ("kube-", "Kubernetes"), ("cali-", "Calico"), ("cilium", "Cilium"),
    ("flannel", "Flannel"), ("weave", "Weave Net"), ("cni-", "a CNI plugin"),
    ("netavark", "Podman"), ("libvirt", "libvirt"), ("lxd", "LXD"), ("incus", "Incus"),
    ("f2b-", "Fail2ban"), ("fail2ban", "Fail2ban"), ("crowdsec", "CrowdSec"),
    ("sshguard", "SSHGuard"), ("ts-", "Tailscale"), ("miniupnpd", "MiniUPnPd"), ("ufw", "ufw"),
    ("shorewall", "Shorewall"), ("firewalld", "firewalld"), ("pvefw", "Proxmox VE"),
];

/// These are the firewall that is being replaced.
const FRONT_ENDS: [&str; 3] = ["ufw", "Shorewall", "firewalld"];

/// The tool that makes a table or a chain of this name, such as `Docker` or `ufw`.
pub fn owner(table: &str, chain: &str) -> Option<&'static str> {
    let names = [table, chain].map(str::to_ascii_lowercase);
    let owns = |start: &str| names.iter().any(|name| name.starts_with(start));
    OWNERS
        .iter()
        .find(|(start, _)| owns(start))
        .map(|(_, tool)| *tool)
}

pub(super) fn advice(tool: &str, chains: &[&str]) -> String {
    let more = chains
        .len()
        .checked_sub(13)
        .map(|more| format!(" and {} more", more + 1));

    let chains = chains[..chains.len().min(12)].join(", ") + &more.unwrap_or_default();
    let advice = match FRONT_ENDS.contains(&tool) {
        true => "turn it off once this firewall is deployed, or both will filter",
        false => "the import holds a copy as of this dump, which will not follow its changes",
    };

    format!("{tool} will go on managing its chains ({chains}): {advice}")
}
