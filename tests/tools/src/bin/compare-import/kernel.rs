//! A host with one set of rules, whose interfaces all end in a second namespace that drops everything.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use lab::{Netns, output, succeed};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use ruleset::{Hook, Installed, Program, USER_NAMESPACE_BATCH};
use socket2::{Domain, InterfaceIndexOrAddress, Protocol, Socket, Type};

use crate::observer::{self, FENCE, LABEL, Observer};
use crate::probe::{HOST_MAC, Probe};

/// Sysctls with which the kernel takes any address, answers every packet and forgets no connection.
const SETTINGS: &str = "ipv4/ip_forward=1 ipv6/conf/all/forwarding=1 ipv4/conf/all/rp_filter=0 \
    ipv4/conf/default/rp_filter=0 ipv4/conf/all/accept_local=1 ipv4/conf/all/route_localnet=1 \
    ipv4/conf/all/send_redirects=0 ipv4/conf/default/send_redirects=0 ipv4/icmp_ratemask=0 \
    ipv6/icmp/ratemask=255 ipv6/icmp/ratelimit=0 ipv6/conf/default/addr_gen_mode=1 \
    ipv4/conf/all/accept_redirects=0 netfilter/nf_conntrack_tcp_be_liberal=1 \
    netfilter/nf_conntrack_udp_timeout=9999 netfilter/nf_conntrack_udp_timeout_stream=9999 \
    netfilter/nf_conntrack_icmp_timeout=9999 netfilter/nf_conntrack_icmpv6_timeout=9999";

#[derive(Clone, Copy)]
pub enum Rules<'a> {
    Original(&'a [PathBuf]),
    Import(&'a Program),
}

pub struct Kernel {
    host: Netns,
    wire: Netns,
    /// Packet sockets, by the host's interface on which their frames arrive.
    senders: HashMap<String, Socket>,
    raw: [Socket; 2],
    observer: Observer,
    presets: Vec<String>,
}

impl Kernel {
    /// Sets up the host, opens the connections that the probes belong to, and then loads the rules.
    pub fn new(
        interfaces: &BTreeSet<String>,
        probes: &[Probe],
        rules: Rules<'_>,
    ) -> Result<Self, String> {
        let host = Netns::new("host");
        let wire = Netns::new("wire");
        let presets: BTreeSet<&str> = probes.iter().filter_map(Probe::preset).collect();
        let presets: Vec<&str> = presets.into_iter().collect();
        host.nft(&observer::table(&presets));

        for (path, value) in SETTINGS
            .split_whitespace()
            .filter_map(|pair| pair.split_once('='))
        {
            host.sysctl(&format!("net/{path}"), value);
        }

        wire.sysctl("net/ipv6/conf/default/disable_ipv6", "1");

        let mut senders = link(&host, &wire, interfaces);
        let (raw, observer) = host.enter(|| {
            senders.extend(frame_senders().remove_entry("lo"));

            let raw = |domain| {
                Socket::new(domain, Type::RAW, Some(Protocol::from(255)))
                    .expect("open a raw socket")
            };

            let raw = [Domain::IPV4, Domain::IPV6].map(raw);
            raw[0].set_broadcast(true).unwrap();
            (raw, Observer::new())
        });

        let table = observer::table(&presets);
        let presets = presets.into_iter().map(String::from).collect();
        let kernel = Self {
            host,
            wire,
            senders,
            raw,
            observer,
            presets,
        };

        kernel.send(&probes.iter().flat_map(Probe::history).collect::<Vec<_>>());
        kernel.load(rules)?;

        // The original may have flushed it.
        kernel.host.nft(&table);
        Ok(kernel)
    }

    fn load(&self, rules: Rules<'_>) -> Result<(), String> {
        let run = |command: &mut Command, input: &str| match output(command, input) {
            ran if ran.status.success() => Ok(()),
            ran => Err(String::from_utf8_lossy(&ran.stderr).trim().to_owned()),
        };

        let files = match rules {
            Rules::Original(files) => files,
            Rules::Import(program) => {
                let steps = program.steps(
                    &Installed::unknown(&serde_json::Value::Null),
                    USER_NAMESPACE_BATCH,
                );
                return steps.batches().try_for_each(|batch| {
                    run(self.host.command("nft").args(["-j", "-f", "-"]), batch)
                });
            }
        };

        let mut dumps: Vec<(&PathBuf, String)> = files
            .iter()
            .map(|file| (file, text::read(file).unwrap()))
            .collect();

        let starts = |text: &str, start: &str| text.lines().any(|line| line.starts_with(start));
        let is_ipset = |text: &str| starts(text, "create ") && !text.contains("table");
        dumps.sort_by_key(|(_, text)| !is_ipset(text));

        for (file, text) in dumps {
            if is_ipset(&text) {
                run(self.host.command("ipset").arg("restore"), &text)?;
            } else if starts(&text, "COMMIT") {
                let is_v6 = text.contains("ip6tables")
                    || file.extension().is_some_and(|ending| ending == "v6");
                let tool = if is_v6 { "ip6tables" } else { "iptables" };

                // The legacy tables share no code with nftables, so they are the more independent check.
                run(
                    &mut self.host.command(format!("{tool}-legacy-restore")),
                    &text,
                )
                .or_else(|_| run(&mut self.host.command(format!("{tool}-restore")), &text))?;
            } else {
                let mut nft = self.host.command("nft");
                if text.trim_start().starts_with('{') {
                    nft.arg("-j");
                }

                run(
                    nft.args(["-f", "-"]).current_dir(file.parent().unwrap()),
                    &text,
                )?;
            }
        }

        Ok(())
    }

    /// Sends the probes, and returns the verdict on each packet of each.
    pub fn send(&self, probes: &[Probe]) -> Vec<Vec<String>> {
        // Routing decides a packet's chain, so the probes go in groups that can share their routes.
        let mut groups = BTreeMap::<(bool, Hook, &str), Vec<usize>>::new();
        for (at, probe) in probes.iter().enumerate() {
            groups
                .entry((probe.times == 1, probe.chain, &probe.out_interface))
                .or_default()
                .push(at);
        }

        let mut verdicts = vec![Vec::new(); probes.len()];
        for ((_, chain, out), members) in groups {
            let is_local = chain == Hook::Input || out == "lo";
            let own = members
                .iter()
                .map(|&at| &probes[at])
                .filter_map(|probe| match chain {
                    _ if is_local => Some(probe.to),
                    Hook::Output => Some(probe.from),
                    _ => None,
                });

            let own: BTreeSet<IpAddr> = own
                .filter(|address| {
                    !address.is_loopback() && !address.is_multicast() && !address.is_unspecified()
                })
                .collect();

            let routes = |verb: &str| -> String {
                own.iter()
                    .map(|address| format!("route {verb} local {address} dev lo table local\n"))
                    .collect()
            };

            let defaults =
                ["0.0.0.0/0", "::/0"].map(|all| format!("route replace {all} dev {out}\n"));
            self.host.ip(&(defaults.concat() + &routes("replace")));

            self.host.enter(|| {
                // On one processor, packets and fences stay in order.
                let mut processor = CpuSet::new();
                processor.set(sched_getcpu().unwrap()).unwrap();
                sched_setaffinity(Pid::from_raw(0), &processor).unwrap();

                for &at in &members {
                    verdicts[at] = (0..probes[at].times)
                        .map(|copy| self.send_one(&probes[at], copy))
                        .collect();
                }
            });

            self.host.ip(&routes("delete"));
        }

        verdicts
    }

    fn send_one(&self, probe: &Probe, copy: usize) -> String {
        if let Some(before) = &probe.before
            && self.senders.contains_key(&before.in_interface)
        {
            self.send_one(before, copy + probe.times);
        }

        let preset = self
            .presets
            .iter()
            .position(|preset| Some(preset.as_str()) == probe.preset());

        let probe = Probe {
            sport: probe.sport.wrapping_add(copy as u16),
            ..probe.clone()
        };

        let packet = probe.bytes(preset.map_or(LABEL, |at| LABEL + 1 + at as u16));
        let frame = |packet: &[u8]| {
            let kind = if packet[0] >> 4 == 4 {
                [0x08, 0x00]
            } else {
                [0x86, 0xdd]
            };

            let to = if probe.in_interface == "lo" {
                [0; 6]
            } else {
                probe.to_mac
            };

            [&to[..], &probe.mac, &kind, packet].concat()
        };

        let is_multicast = probe.chain == Hook::Input && probe.to.is_multicast();
        let _membership = if is_multicast {
            Some(join(&probe))
        } else {
            None
        };

        if probe.chain == Hook::Output {
            // A packet that the rules drop is an error here, and the observer reports the drop.
            self.raw[usize::from(probe.to.is_ipv6())]
                .send_to(&packet, &SocketAddr::new(probe.to, 0).into())
                .ok();
        } else {
            self.senders[&probe.in_interface]
                .send(&frame(&packet))
                .expect("send a frame");
        }

        let nobody = IpAddr::from([192, 0, 2, 1]);
        let fence = Probe {
            from: nobody,
            to: nobody,
            length: 0,
            ..probe.clone()
        }
        .bytes(FENCE);

        self.senders["lo"]
            .send(&[&[0; 12][..], &[0x08, 0x00], &fence].concat())
            .expect("send the fence");
        self.observer.verdict()
    }

    pub fn counters_hit(&self) -> BTreeSet<String> {
        let listing = succeed(
            self.host.command("nft").args(["-j", "list", "counters"]),
            "",
        );

        let listing: serde_json::Value = serde_json::from_str(&listing).unwrap();
        let counters = listing["nftables"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| &entry["counter"]);

        let hit = counters.filter(|counter| counter["packets"].as_u64() > Some(0));
        hit.filter_map(|counter| counter["name"].as_str().map(String::from))
            .collect()
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        for netns in [&self.host, &self.wire] {
            succeed(
                Command::new("ip").args(["netns", "delete", netns.name()]),
                "",
            );
        }
    }
}

/// Gives `host` each interface, with its other end in `wire`. Returns a socket on each of those ends.
fn link(host: &Netns, wire: &Netns, interfaces: &BTreeSet<String>) -> HashMap<String, Socket> {
    let links: Vec<(&String, u32)> = interfaces
        .iter()
        .filter(|name| *name != "lo")
        .zip(1..)
        .collect();

    let mac = HOST_MAC.map(|byte| format!("{byte:02x}")).join(":");
    let commands = |(name, at): &(&String, u32)| {
        let address = std::net::Ipv4Addr::from(0xc612_0000 + at);
        format!(
                "link add name {name} address {mac} type veth peer name end{at} netns wire
                link set dev {name} arp off multicast off up
                address add {address}/32 dev {name}\naddress add fdfd::{at:x}/128 dev {name} nodad\n"
            )
    };
    host.ip(&links.iter().map(commands).collect::<String>());

    wire.ip(&links
        .iter()
        .map(|(_, at)| format!("link set end{at} up\n"))
        .collect::<String>());

    for (name, at) in &links {
        host.await_links(&[name]);
        wire.await_links(&[&format!("end{at}")]);
    }

    wire.enter(|| {
        let mut ends = frame_senders();
        links
            .iter()
            .map(|(name, at)| ((*name).clone(), ends.remove(&format!("end{at}")).unwrap()))
            .collect()
    })
}

/// Joins the probe's multicast group, without which the kernel would ignore it.
fn join(probe: &Probe) -> std::io::Result<Socket> {
    let index = nix::net::if_::if_nametoindex(probe.in_interface.as_str())?;
    let socket = Socket::new(Domain::for_address((probe.to, 0).into()), Type::DGRAM, None)?;
    match probe.to {
        IpAddr::V4(group) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))?
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, index)?,
    }

    Ok(socket)
}

/// A packet socket for each interface of the calling thread's namespace.
fn frame_senders() -> HashMap<String, Socket> {
    let links = nix::ifaddrs::getifaddrs()
        .expect("list the interfaces")
        .filter_map(|interface| {
            let address = *interface.address?.as_link_addr()?;
            let socket =
                Socket::new(Domain::PACKET, Type::RAW, None).expect("open a packet socket");
            nix::sys::socket::bind(socket.as_raw_fd(), &address).expect("bind to an interface");
            Some((interface.interface_name, socket))
        });

    links.collect()
}
