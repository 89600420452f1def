//! Pairs Docker's userland proxies, which are listening sockets, with the ports that it publishes.

use std::collections::HashMap;
use std::net::IpAddr;

use protocol::facts::{Listener, Published};

/// Gives each port the addresses of its proxies. A proxy whose container is in doubt goes to none.
pub(super) fn assign(mut published: Vec<Published>, listening: &[Listener]) -> Vec<Published> {
    let mut by_service: HashMap<String, Vec<usize>> = HashMap::new();
    for (index, port) in published.iter().enumerate() {
        by_service
            .entry(port.service.clone())
            .or_default()
            .push(index);
    }

    for listener in listening {
        if !listener.is_dockers() || listener.address.is_loopback() {
            continue;
        }

        let indices = by_service
            .get(&listener.service)
            .map(Vec::as_slice)
            .unwrap_or_default();
        if let Some(index) = best_fit(&published, indices, listener.address) {
            published[index].proxies.push(listener.address);
        }
    }

    published
}

/// Of the ports at these `indices`, the one for a proxy at this address.
fn best_fit(published: &[Published], indices: &[usize], proxy: IpAddr) -> Option<usize> {
    let fit = |index: &usize| {
        let port = &published[*index];
        (
            port.address == Some(proxy),
            port.to.is_ipv4() == proxy.is_ipv4(),
        )
    };

    let best = indices.iter().copied().max_by_key(fit)?;

    let is_unambiguous = indices
        .iter()
        .filter(|index| fit(index) == fit(&best))
        .all(|&index| published[index].to == published[best].to);

    is_unambiguous.then_some(best)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DOCKER: &str = "docker.service";

    fn port(address: Option<&str>, to: &str) -> Published {
        Published {
            service: "tcp/80".into(),
            address: address.map(|address| address.parse().unwrap()),
            to: to.parse().unwrap(),
            bridge: "docker0".into(),
            proxies: Vec::new(),
        }
    }

    fn proxies(ports: Vec<Published>, listeners: &[(&str, &str)]) -> Vec<String> {
        let listener = |(unit, address): &(&str, &str)| Listener {
            service: "tcp/80".into(),
            address: address.parse().unwrap(),
            unit: Some(unit.to_string()),
            user: 0,
        };

        let listening: Vec<Listener> = listeners.iter().map(listener).collect();

        assign(ports, &listening)
            .iter()
            .map(|port| format!("{:?}", port.proxies))
            .collect()
    }

    #[test]
    fn a_proxy_goes_to_the_port_of_its_address_or_family_and_else_to_the_only_one() {
        let both = [(DOCKER, "0.0.0.0"), (DOCKER, "::")];
        assert_eq!(
            proxies(vec![port(None, "172.17.0.2:80")], &both),
            ["[0.0.0.0, ::]"]
        );

        let dual_stack = vec![port(None, "172.17.0.2:80"), port(None, "[fd00::2]:80")];
        assert_eq!(proxies(dual_stack, &both), ["[0.0.0.0]", "[::]"]);

        let apart = vec![
            port(Some("10.0.0.1"), "172.17.0.2:80"),
            port(Some("10.0.0.2"), "172.17.0.3:80"),
        ];

        assert_eq!(
            proxies(apart, &[(DOCKER, "10.0.0.2"), (DOCKER, "::")]),
            ["[]", "[10.0.0.2]"]
        );
    }

    #[test]
    fn another_program_on_the_same_port_is_no_proxy() {
        let listeners = [("nginx.service", "::"), (DOCKER, "127.0.0.1")];

        assert_eq!(
            proxies(vec![port(None, "172.17.0.2:80")], &listeners),
            ["[]"]
        );
    }
}
