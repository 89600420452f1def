//! The kernel's time for a new packet, and nft's time to load, for compiled rules and for the same
//! rules as a plain list. Arguments are ClassBench files.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use benchmarks::classbench::{self, Rule, to_toml};
use benchmarks::measure::{compare, figure, median, timed};
use fastrand::Rng;
use lab::{Netns, Privilege, enter_sandbox};
use ruleset::{Config, Folder, Host, Installed, Program, Steps, USER_NAMESPACE_BATCH};
use serde_json::Value;
use socket2::{Domain, Protocol, SockAddr, Socket, Type};

/// A table that counts what is accepted, and drops it so that nothing answers and no connection is
/// established.
const SINK: &str = "table inet sink {
    counter passed {}
    chain last { type filter hook input priority 1000; counter name passed drop; }
}";

/// What Spacewall's built-in steps do, as one would write it by hand.
const STATEFUL: &str = "icmpv6 type 133-136 accept
    ip6 saddr { fe80::/10, :: } icmpv6 type { 130-132, 143 } accept
    ct state established,related accept
    ct state invalid drop\n";

const ROUNDS: usize = 8;

struct Packet {
    bytes: Vec<u8>,
    to: SockAddr,
}

/// A namespace that holds the rules being timed. Every address is local to it, so no packet leaves
/// its loopback.
struct Target {
    host: Netns,
    socket: Socket,
}

fn main() {
    enter_sandbox(Privilege::User);
    let targets = ["compiled", "list", "empty"].map(Target::new);
    let [compiled, list, _] = &targets;

    for (name, mut rules) in classbench::inputs(&[10_000]) {
        // A packet that no specific rule matches must get to the end.
        rules.retain(|rule| rule.from.prefix_len() + rule.to.prefix_len() > 0);

        measure_all_rules(&targets, &format!("{name}, {} rules", rules.len()), &rules);
        measure_few_rules(&targets, &rules);
        load_hundred(compiled, list, &rules);
    }
}

/// The whole rule set, beside a plain list and beside an empty chain.
fn measure_all_rules(targets: &[Target; 3], name: &str, rules: &[Rule]) {
    let [compiled, list, empty] = targets;
    empty.load_list(&[], "");

    let (compiling, program) = timed(|| compile(rules));
    let (loading, batches) = timed(|| compiled.load(&program));
    let text = program.to_nft();
    let size = format!(
        "{} maps, {} chains",
        text.matches("\tmap ").count(),
        text.matches("\tchain ").count()
    );
    figure(
        name,
        format!(
            "{size}, parsed and compiled in {compiling:.2?}, loaded in {loading:.2?} and {batches} batches"
        ),
        "none",
    );

    list.load_list(rules, "");

    for (what, packets) in workloads(rules) {
        let [time, list_time, empty_time] = time_per_packet(targets.each_ref(), &packets);
        compare(
            &format!("{name}, {what}"),
            time,
            "plain list",
            list_time,
            "15 times faster",
        );
        compare(
            "    the same",
            time,
            "empty chain",
            empty_time,
            "2 times as long",
        );
    }
}

/// About 20 of the rules, beside a plain list with and without connection tracking.
fn measure_few_rules(targets: &[Target; 3], rules: &[Rule]) {
    let [compiled, list, stateless] = targets;
    let few: Vec<Rule> = rules
        .iter()
        .step_by(rules.len() / 20 + 1)
        .cloned()
        .collect();
    compiled.load(&compile(&few));
    list.load_list(&few, STATEFUL);
    stateless.load_list(&few, "");

    for (what, packets) in workloads(&few) {
        let [time, list_time, stateless_time] = time_per_packet(targets.each_ref(), &packets);
        compare(
            &format!("{} of those rules, {what}", few.len()),
            time,
            "plain list",
            list_time,
            "no slower",
        );
        compare(
            "    the same",
            time,
            "list without connection tracking",
            stateless_time,
            "none",
        );
    }
}

fn workloads(rules: &[Rule]) -> [(&'static str, Vec<Packet>); 2] {
    [
        ("no rule matches", misses(rules)),
        ("mean of hits", hits(rules)),
    ]
}

fn compile(rules: &[Rule]) -> Program {
    // The packets travel on the loopback, which the built-in step `loopback` would accept.
    let source = "[firewall.fw]\nbuiltin = ['neighbours', 'established']\n".to_owned()
        + &to_toml(rules, "firewall.fw", "input");
    let folder = Folder::new([("main.toml", source)]).expect("name the file");
    let config = Config::parse(&folder).expect("parse the rules");
    let resolved = config
        .resolve(config.inventory())
        .expect("resolve the rules");

    ruleset::compile(
        &resolved.firewalls["fw"].rules,
        &resolved.lists,
        &Host::default(),
    )
    .expect("compile the rules")
}

/// Times replacing a hundred rules with a hundred others.
fn load_hundred(compiled: &Target, list: &Target, rules: &[Rule]) {
    let versions: Vec<&[Rule]> = rules.chunks_exact(100).take(2).collect();
    let [first, second] = versions[..] else {
        return;
    };

    let programs = [first, second].map(compile);
    compiled.load(&programs[0]);
    let mut installed = programs[0]
        .steps(&Installed::unknown(&Value::Null), USER_NAMESPACE_BATCH)
        .installed;
    let mut times = Vec::new();
    let mut list_times = Vec::new();

    for round in 1..=21 {
        let steps = programs[round % 2].steps(&installed, USER_NAMESPACE_BATCH);
        times.push(timed(|| compiled.run(&steps)).0);
        list_times.push(timed(|| list.load_list(versions[round % 2], STATEFUL)).0);
        installed = steps.installed;
    }

    let [time, list_time] =
        [times, list_times].map(|mut all| median(all.len(), || all.pop().unwrap_or_default()));
    compare(
        "load 100 changed rules",
        time,
        "plain list",
        list_time,
        "about the same",
    );
}

/// Each target's time for one packet. They take turns, and the best of several rounds counts, since
/// other work on the machine only ever adds time.
fn time_per_packet(targets: [&Target; 3], packets: &[Packet]) -> [Duration; 3] {
    let before = targets.map(Target::passed);
    let mut best = [[Duration::MAX; 3]; 20];
    for round in 0..ROUNDS {
        for (best, part) in best
            .iter_mut()
            .zip(packets.chunks(packets.len().div_ceil(20)))
        {
            // Each finds the caches as the one before it left them, so the order alternates.
            let order = if round % 2 == 0 { [0, 1, 2] } else { [2, 1, 0] };
            for at in order {
                best[at] = timed(|| targets[at].send(part)).0.min(best[at]);
            }
        }
    }

    let [compiled, list] = [0, 1].map(|at| targets[at].passed() - before[at]);
    assert_eq!(compiled, list, "both must accept the same packets");

    [0, 1, 2].map(|at| best.iter().map(|part| part[at]).sum::<Duration>() / packets.len() as u32)
}

fn hits(rules: &[Rule]) -> Vec<Packet> {
    let mut random = Rng::with_seed(3);
    let draw = || {
        let rule = &rules[random.usize(..rules.len())];
        let [from, to] = [rule.from, rule.to].map(|net| {
            Ipv4Addr::from(random.u32(net.network().to_bits()..=net.broadcast().to_bits()))
        });

        let ports = [
            random.u16(rule.sport.clone()),
            random.u16(rule.port.clone()),
        ];

        packet(from, to, rule.protocol.unwrap_or(17), ports)
    };

    std::iter::repeat_with(draw)
        .take(100_000)
        .flatten()
        .take(1000)
        .collect()
}

fn misses(rules: &[Rule]) -> Vec<Packet> {
    let mut random = Rng::with_seed(4);
    let draw = || {
        let [from, to] = [(); 2].map(|()| Ipv4Addr::from(random.u32(..)));
        let [sport, port] = [random.u16(1..), random.u16(1..)];
        let matches = |rule: &Rule| {
            rule.from.contains(&from)
                && rule.to.contains(&to)
                && rule.protocol.is_none_or(|protocol| protocol == 17)
                && rule.sport.contains(&sport)
                && rule.port.contains(&port)
        };

        if rules.iter().any(matches) {
            return None;
        }

        packet(from, to, 17, [sport, port])
    };

    std::iter::repeat_with(draw)
        .take(100_000)
        .flatten()
        .take(500)
        .collect()
}

/// The first packet of a connection, or `None` if the kernel would not deliver it locally.
fn packet(from: Ipv4Addr, to: Ipv4Addr, protocol: u8, [sport, port]: [u16; 2]) -> Option<Packet> {
    let is_unicast = |address: Ipv4Addr| (1..224).contains(&address.octets()[0]);
    if !is_unicast(from) || !is_unicast(to) || port == 0 {
        return None;
    }

    let mut body = [&sport.to_be_bytes()[..], &port.to_be_bytes(), &[0; 16]].concat();
    match protocol {
        // TCP: the header's length and SYN. UDP: the length. ICMP: an echo request.
        6 => body[12..14].copy_from_slice(&[0x50, 0x02]),
        17 => body[5] = 20,
        1 => body[..2].copy_from_slice(&[8, 0]),
        _ => body.fill(0),
    }

    let header = [0x45, 0, 0, 40, 0, 1, 0, 0, 64, protocol, 0, 0];
    let bytes = [&header[..], &from.octets(), &to.octets(), &body].concat();
    Some(Packet {
        bytes,
        to: SocketAddr::from((to, 0)).into(),
    })
}

impl Target {
    fn new(name: &str) -> Self {
        let host = Netns::new(name);
        host.ip("route add local 0.0.0.0/0 dev lo");
        host.nft(SINK);

        let socket = host.enter(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(255))));
        Self {
            host,
            socket: socket.expect("open a raw socket"),
        }
    }

    fn send(&self, packets: &[Packet]) {
        for packet in packets {
            self.socket
                .send_to(&packet.bytes, &packet.to)
                .expect("send a packet");
        }
    }

    fn passed(&self) -> u64 {
        self.host.counted_packets("inet sink passed")
    }

    fn run(&self, steps: &Steps) {
        for batch in steps.batches() {
            self.host.nft_json(batch);
        }
    }

    /// Loads a program in place of the last, and returns the number of batches.
    fn load(&self, program: &Program) -> usize {
        self.host
            .nft("table inet spacewall\ndelete table inet spacewall");
        let steps = program.steps(&Installed::unknown(&Value::Null), USER_NAMESPACE_BATCH);
        self.run(&steps);

        // On the loopback a packet would meet two chains, and it meets one of each baseline's.
        self.host
            .nft("flush chain inet spacewall output\ndelete chain inet spacewall output");
        steps.batches().count()
    }

    fn load_list(&self, rules: &[Rule], prelude: &str) {
        let mut script = format!(
            "table inet plain\ndelete table inet plain\ntable inet plain {{ chain input {{\n\
             type filter hook input priority 0; policy drop;\n{prelude}}}\n}}\n"
        );

        for (at, rule) in rules.iter().enumerate() {
            script += &format!("add rule inet plain input {}", rule.to_nft());
            if at % 250 == 249 {
                self.host.nft(&std::mem::take(&mut script));
            }
        }

        self.host.nft(&script);
    }
}
