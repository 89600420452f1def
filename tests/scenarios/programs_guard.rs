//! No rule set cuts a host off from its management, and no mark touches the bit that ends a flow.
#![cfg(test)]

use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use lab::{Netns, sandboxed};
use ruleset::{Config, ENDED_MARK, Folder, Host, compile};

const TIMEOUT: Duration = Duration::from_secs(20);

/// The host is 10.0.0.2, and its server 10.0.0.1.
fn host_and_server(name: &str, config: &str) -> (Netns, Netns) {
    let host = Netns::new(name);
    let server = Netns::new(&format!("{name}-server"));
    host.ip(&format!(
        "link add eth0 type veth peer eth0 netns {}",
        server.name()
    ));
    host.ip("address add 10.0.0.2/24 dev eth0\nlink set eth0 up");
    server.ip("address add 10.0.0.1/24 dev eth0\nlink set eth0 up");
    host.await_links(&["eth0"]);
    server.await_links(&["eth0"]);

    let mut agent = Host::default();
    agent.smc = vec!["10.0.0.1:7443".parse().unwrap()];
    agent.failsafe_ssh = vec!["10.0.0.1/32".parse().unwrap()];

    let config = Config::parse(&Folder::new([("main.toml", config)]).unwrap()).unwrap();
    let resolved = config.resolve(config.inventory()).unwrap();
    let program = compile(&resolved.firewalls["A"].rules, &resolved.lists, &agent).unwrap();
    host.nft_json(&program.to_json());

    (host, server)
}

fn socket(netns: &Netns, address: &str) -> UdpSocket {
    let socket = netns.enter(|| UdpSocket::bind(address)).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

#[test]
fn management_passes_every_chain_on_every_hook() {
    sandboxed(|| {
        let chains = r#"[firewall.A]
            builtin = []
            default = { input = "drop", output = "drop" }
            chain.raw = { hook = "prerouting", priority = -300 }
            chain.raw-out = { hook = "output", priority = -300 }
            chain.mangle = { hook = "prerouting", priority = -150, default = "drop" }
            chain.steer = { hook = "output", priority = -150, default = "drop" }
            chain.late = { hook = "input", priority = 50, default = "reject" }
            chain.last = { hook = "postrouting", priority = 300, default = "drop" }
            nat = [
              { action = "dnat", target = "10.0.0.77" },
              { action = "redirect", target = "same", chain = "output" },
              { action = "snat", target = "10.0.0.78" },
            ]
            "#;

        let changes = ["notrack = true", "set_mark = '0xffffffff'"];

        for (at, change) in changes.into_iter().enumerate() {
            let rules = format!(
                "rule = [{{ chain = 'raw', {change}, action = 'accept' }},
                    {{ chain = 'raw-out', {change}, action = 'accept' }},
                    {{ chain = 'mangle', set_connection_mark = 'packet', action = 'continue' }}]"
            );

            let (host, server) =
                host_and_server(&format!("host{at}"), &(chains.to_owned() + &rules));
            let agent = socket(&host, "0.0.0.0:0");
            let smc = socket(&server, "10.0.0.1:7443");
            agent.send_to(b"hello", "10.0.0.1:7443").unwrap();

            let (_, sender) = smc.recv_from(&mut [0; 8]).unwrap();
            assert_eq!(sender.ip().to_string(), "10.0.0.2");

            smc.send_to(b"welcome", sender).unwrap();
            assert_eq!(agent.recv(&mut [0; 8]).unwrap(), 7);

            let _sshd = host.enter(|| TcpListener::bind("10.0.0.2:22")).unwrap();
            let ssh = "10.0.0.2:22".parse().unwrap();
            server
                .enter(|| TcpStream::connect_timeout(&ssh, TIMEOUT))
                .unwrap();
        }
    });
}

#[test]
fn a_connection_mark_neither_sets_nor_clears_the_bit_that_ends_a_flow() {
    sandboxed(|| {
        // What the rule sets, and the connection's mark before and after it.
        let cases = [
            ("packet", 0, !ENDED_MARK),
            ("packet/0x0f000000", 0, 0x0700_0000),
            ("packet", ENDED_MARK, u32::MAX),
            ("0", u32::MAX, ENDED_MARK),
            ("0x1/0x0f000001", u32::MAX, 0xf8ff_ffff),
        ];

        for (at, (mark, before, after)) in cases.into_iter().enumerate() {
            let config = format!(
                "[firewall.A]
                mode = 'audit'
                rule = [{{ set_mark = '0xffffffff', set_connection_mark = '{mark}', action = 'accept' }}]"
            );

            let (host, server) = host_and_server(&format!("host{at}"), &config);
            host.nft(&format!(
                "table inet probe {{
                    chain before {{ type filter hook input priority -1; ct mark set {before}; }}
                    chain after {{ type filter hook input priority 1; ct mark {after} counter; }}
                }}"
            ));

            let listener = socket(&host, "10.0.0.2:9");
            socket(&server, "10.0.0.1:0")
                .send_to(b"x", "10.0.0.2:9")
                .unwrap();
            listener.recv(&mut [0; 8]).unwrap();

            assert!(
                host.nft("list table inet probe").contains("packets 1 "),
                "{mark}"
            );
        }
    });
}
