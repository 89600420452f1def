//! Random firewalls, and packets that hit their rules' edges.
//!
//! Network 1 is the firewall's own, 2 and 3 lie behind `eth1` and `wg1`, and 4 is outside.

use std::net::IpAddr;

use fastrand::Rng;
use ipnet::IpNet;
use jiff::Timestamp;
use ruleset::{Config, Folder, Hook, Packet, Resolved, RuleSet, State, Trace};

pub const HOOKS: [Hook; 3] = [Hook::Input, Hook::Forward, Hook::Output];

/// How large and how varied a generated firewall is.
#[derive(Clone, Copy)]
pub struct Shape {
    pub rules: usize,
    /// How many addresses of each network, and how many ports, are in use.
    pub spread: u32,
    /// One rule in this many has more than addresses, ports and a verdict.
    pub rarity: u32,
    /// Whether to add limits, expiries and other things whose effect the lab cannot observe.
    pub unobservable: bool,
}

#[derive(Clone)]
pub struct Firewall {
    pub settings: String,
    /// Inline tables without their braces. The names of NAT rules start with `nat`.
    pub rules: Vec<String>,
    pub list: String,
}

pub struct Loaded {
    pub config: Config,
    pub resolved: Resolved,
}

pub struct Generator {
    pub random: Rng,
    shape: Shape,
    named: usize,
    /// What each rule so far names, for aiming packets.
    targets: Vec<Target>,
}

/// The traffic that a rule is about. `from` and `to` are host numbers within a network.
#[derive(Clone, Copy)]
struct Target {
    hook: Hook,
    is_ipv6: bool,
    from: u32,
    to: u32,
    port: u16,
}

pub fn now() -> Timestamp {
    "2030-01-01T00:00:00Z".parse().unwrap()
}

pub fn address(is_ipv6: bool, network: u32, host: u32) -> IpAddr {
    match is_ipv6 {
        true => format!("2001:db8:{network}::{host:x}").parse().unwrap(),
        false => std::net::Ipv4Addr::from(0x0a00_0000 | network << 16 | host).into(),
    }
}

impl Firewall {
    pub fn source(&self) -> String {
        let is_nat = |rule: &&String| rule.starts_with("name='nat");
        let tables = |rules: Vec<&String>| {
            rules
                .iter()
                .map(|rule| format!("{{{rule}}},\n"))
                .collect::<String>()
        };

        let (nat, filter) = self.rules.iter().partition(is_nat);
        format!(
            "addresses.listed = {{file='list.txt'}}\ninventory.fw.addresses = ['10.1.0.1', '2001:db8:1::1']\n\
             [firewall.fw]\nchain.a = {{}}\nchain.b = {{}}\n{}\nrule = [\n{}]\nnat = [\n{}]\n",
            self.settings,
            tables(filter),
            tables(nat)
        )
    }

    pub fn load(&self) -> Loaded {
        let folder =
            Folder::new([("fw.toml", self.source()), ("list.txt", self.list.clone())]).unwrap();
        let config = Config::parse(&folder).unwrap_or_else(|errors| panic!("{errors}"));
        let resolved = config
            .resolve(config.inventory())
            .unwrap_or_else(|errors| panic!("{errors}"));
        Loaded { config, resolved }
    }
}

impl Loaded {
    pub fn rules(&self) -> &RuleSet {
        &self.resolved.firewalls["fw"].rules
    }

    pub fn trace(&self, packet: &Packet) -> Trace {
        ruleset::trace(self.rules(), &self.resolved.lists, packet).unwrap()
    }
}

impl Generator {
    pub fn new(seed: u64, shape: Shape) -> Self {
        Self {
            random: Rng::with_seed(seed),
            shape,
            named: 0,
            targets: Vec::new(),
        }
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    pub fn any<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    pub fn firewall(&mut self) -> Firewall {
        let [input, forward, output] =
            [(); 3].map(|()| self.any(&["accept", "drop", "drop", "reject"]));
        let mut settings =
            format!("default = {{input='{input}', forward='{forward}', output='{output}'}}\n");
        settings += self.any(&["", "", "block = 'listed'\n"]);
        settings += self.any(&["", "", "", "builtin = []\n"]);

        let mut rules: Vec<String> = (0..self.shape.rules).map(|_| self.rule()).collect();
        if self.one_in(3) {
            settings += "chain.early = {hook='prerouting', priority=-150}\n";

            let actions = [
                "set_mark=1, action='continue'",
                "action='accept'",
                "set_mark='2/2', action='continue'",
                "action='drop'",
            ];
            for (at, action) in actions.iter().enumerate() {
                rules.push(format!(
                    "name='early{at}', chain='early', {}{action}",
                    self.traffic(Hook::Input)
                ));
            }
        }

        for at in 0..self.any(&[0, 0, 1, 3]) {
            rules.push(self.nat_rule(at));
        }

        let list = (0..4)
            .map(|at| self.addresses(at % 2 == 0, 4, 1) + "\n")
            .collect();
        Firewall {
            settings,
            rules,
            list,
        }
    }

    pub fn rule(&mut self) -> String {
        self.named += 1;
        let hook = self.any(&HOOKS);
        let chain = if self.one_in(5) {
            self.any(&["a", "b"]).to_owned()
        } else {
            hook.to_string()
        };

        let mut action = format!(
            "action='{}'",
            self.any(&["accept", "accept", "drop", "drop", "reject"])
        );

        if self.one_in(self.shape.rarity) {
            let choices = match chain.as_str() {
                "a" => &[
                    "action='return'",
                    "action='jump', target='b'",
                    "action='goto', target='b'",
                ][..],
                "b" => &["action='return'", "action='continue'"],
                _ => &[
                    "action='jump', target='a'",
                    "action='jump', target='b'",
                    "action='continue'",
                ],
            };

            action = self.any(choices).into();
        }

        if self.one_in(8) {
            action += ", log=true";
        }

        if self.shape.unobservable && self.one_in(5) {
            action += self.any(&[
                ", limit='5/second'",
                ", limit='9/minute'",
                ", expires=2031-01-01",
                ", expires=2029-01-01",
                ", recent='seen'",
            ]);
        }

        let traffic = self.traffic(hook);
        format!("name='r{}', chain='{chain}', {traffic}{action}", self.named)
    }

    /// An input rule that has this one key, which is `from`, `to` or `service`.
    pub fn one_sided_rule(&mut self, key: &str, is_ipv6: bool) -> String {
        self.named += 1;
        let [from, to, port] = [(); 3].map(|()| self.random.u32(1..self.shape.spread));
        self.targets.push(Target {
            hook: Hook::Input,
            is_ipv6,
            from,
            to,
            port: port as u16,
        });

        let value = match key {
            "from" => address(is_ipv6, 4, from).to_string(),
            "to" => address(is_ipv6, 1, to).to_string(),
            _ => format!("udp/{port}"),
        };

        // A rule that goes on shows in its counter whether a packet has met it twice.
        let action = self.any(&["accept", "drop", "continue"]);
        format!("name='r{}', {key}='{value}', action='{action}'", self.named)
    }

    fn nat_rule(&mut self, at: usize) -> String {
        let port = self.port();
        let actions = [
            format!("action='dnat', target='10.2.0.5:{port}'"),
            format!("action='dnat', target='10.1.0.1:{port}'"),
            "action='dnat', target='2001:db8:2::5'".into(),
            format!("action='redirect', target={port}"),
            "action='masquerade'".into(),
            format!("chain='output', action='dnat', target='10.3.0.2:{port}'"),
        ];

        // The lab cannot observe the last one.
        let choices = if self.shape.unobservable { 6 } else { 5 };
        let action = &actions[self.random.usize(..choices)];
        let protocol = self.any(&["tcp", "udp"]);
        let port = self.port();

        format!(
            "name='nat{at}', service='{protocol}/{port}-{}', {action}",
            port + 1
        )
    }

    /// The matches of a rule or test, with a comma after each.
    pub fn traffic(&mut self, hook: Hook) -> String {
        let is_ipv6 = self.one_in(3);
        let hosts = [(); 2].map(|()| self.random.u32(1..self.shape.spread));
        let port = self.port();
        self.targets.push(Target {
            hook,
            is_ipv6,
            from: hosts[0],
            to: hosts[1],
            port,
        });

        // Among many rules, a wide one would leave nothing for those after it.
        let wide = (self.shape.rules as u32 / 4).max(2);
        let left_out = self.random.u8(..6);
        let mut text = String::new();
        for (at, (key, host)) in (0..).zip(["from", "to"].into_iter().zip(hosts)) {
            let network = self.networks(hook, host)[usize::from(at)];
            let mut terms = vec![self.addresses(is_ipv6, network, host)];
            match self.random.u32(..2 * self.shape.rarity) {
                0 => terms = vec!["any".into(), format!("!{}", terms[0])],
                1 => terms.push("listed".into()),
                _ if self.one_in(5) => terms.push(self.addresses(!is_ipv6, network, host)),
                _ if self.one_in(8) => terms.push(self.addresses(is_ipv6, network, host ^ 8)),
                _ => {}
            }

            if left_out != at && !self.one_in(wide) {
                text += &format!("{key}={terms:?}, ");
            }
        }

        let services = match self.random.u8(..10) {
            0 => vec![format!("tcp/{port}"), format!("udp/{port}-{}", port + 2)],
            1 => vec![
                self.any(&["tcp", "udp", "icmp", "icmp/echo-request", "esp"])
                    .into(),
            ],
            2 => vec![format!("tcp/{port}-{}", self.any(&[port + 3, 65535]))],
            3 if self.one_in(3) => vec!["any".into(), format!("!udp/{port}")],
            _ => vec![format!("{}/{port}", self.any(&["tcp", "udp"]))],
        };

        if left_out != 2 {
            text += &format!("service={services:?}, ");
        }

        if self.one_in(8) {
            text += &format!("sport='{}', ", self.any(&["53", "1024-65535", "1-53"]));
        }

        text + &self.rare_matches(hook)
    }

    /// Now and then a match on an interface, and more seldom one on a property of the packet.
    fn rare_matches(&mut self, hook: Hook) -> String {
        let mut text = String::new();

        if self.one_in(self.shape.rarity) {
            let side = if hook == Hook::Output { "out" } else { "in" };
            let names = self.any(&[
                "'wg*'",
                "['eth0', 'eth1']",
                "['any', '!wg*']",
                "['e*', '!eth0']",
            ]);
            text += &format!("{side}={names}, ");
        }

        if self.one_in(2 * self.shape.rarity) {
            text += self.any(&[
                "state='new', ",
                "mark=1, ",
                "mark='2/2', ",
                "hop_limit='1-63', ",
                "dnat=true, ",
                "tcp_flags='syn -ece', ",
                "original_port='20-22', ",
                "family='ipv4', ",
            ]);
        }

        text
    }

    fn networks(&self, hook: Hook, host: u32) -> [u32; 2] {
        let behind = 2 + host / 4 % 2;
        match hook {
            Hook::Input => [4, 1],
            Hook::Forward => [4, behind],
            _ => [1, behind],
        }
    }

    fn addresses(&mut self, is_ipv6: bool, network: u32, host: u32) -> String {
        let first = address(is_ipv6, network, host);
        if self.one_in(6) {
            return format!(
                "{first}-{}",
                address(is_ipv6, network, host + self.random.u32(..6))
            );
        }

        let free = self.any(&[0, 0, 1, 2, 3, 4]);
        IpNet::new(first, if is_ipv6 { 128 } else { 32 } - free)
            .unwrap()
            .trunc()
            .to_string()
    }

    fn port(&mut self) -> u16 {
        20 + self.random.u16(..self.shape.spread.min(200) as u16 / 2)
    }

    /// A packet at or beside what some rule names, with everything stated.
    pub fn packet(&mut self) -> Packet {
        let chosen = self.random.usize(..self.targets.len());
        let Target {
            mut hook,
            mut is_ipv6,
            from,
            to,
            port,
        } = self.targets[chosen];
        if self.one_in(6) {
            hook = self.any(&HOOKS);
            is_ipv6 = self.random.bool();
        }

        // Taking parts from two rules finds where they overlap.
        let other = self.targets[self.random.usize(..self.targets.len())];
        let (from, to) = self.any(&[(from, to), (from, to), (other.from, to), (from, other.to)]);
        let [from, to, port] = [from, to, port.into()].map(|value| {
            value
                .saturating_add_signed(self.any(&[0, 0, 0, 0, -1, 1, 2, 4]))
                .max(1)
        });

        let source = self.networks(hook, from)[0];
        let target = self.networks(hook, to)[1];
        let service = match self.random.u8(..12) {
            0 => "esp".into(),
            1 => "icmp/echo-request".into(),
            2 => "icmp/echo-reply".into(),
            _ => format!("{}/{port}", self.any(&["tcp", "udp"])),
        };

        let from = address(is_ipv6, source, from);
        let to = address(is_ipv6, target, to);
        let mut packet = Packet::to_service(hook, from, to, &service, now()).unwrap();
        if service.ends_with("reply") {
            packet.state = State::Invalid;
        }

        packet.sport = Some(self.any(&[52, 53, 54, 1023, 1024, 40_000, 65_535]));
        packet.in_interface = match hook {
            Hook::Output => None,
            _ => Some(self.any(&["eth0", "wg0"]).into()),
        };
        packet.out_interface = Some(if target == 3 { "wg1" } else { "eth1" }.into());
        packet
            .set("hop_limit", self.any(&["63", "64", "65"]))
            .unwrap();
        packet
            .set("tcp_flags", self.any(&["syn", "syn", "syn ece cwr"]))
            .unwrap();

        packet
    }
}
