//! Rule sets for the benchmarks: ClassBench files, or generated ones of the same two kinds.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::path::Path;

use fastrand::Rng;
use ipnet::Ipv4Net;

const ANY_PORT: RangeInclusive<u16> = 0..=65_535;

/// A firewall rule on the five fields that ClassBench has.
#[derive(Clone)]
pub struct Rule {
    pub from: Ipv4Net,
    pub to: Ipv4Net,
    pub sport: RangeInclusive<u16>,
    pub port: RangeInclusive<u16>,
    pub protocol: Option<u8>,
    /// Whether it accepts or drops. ClassBench has no verdicts, so this is drawn from a seed.
    pub accepts: bool,
}

/// The kinds of generated rule set.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Every rule names both ends.
    AccessList,
    /// Most rules leave one end open, so that they overlap.
    Firewall,
}

/// The files that the program's arguments name, or else `sizes` of each generated kind.
pub fn inputs(sizes: &[usize]) -> Vec<(String, Vec<Rule>)> {
    let files: Vec<_> = std::env::args()
        .skip(1)
        .map(|path| read(Path::new(&path)))
        .collect();

    if !files.is_empty() {
        return files;
    }

    let mut generated = Vec::new();
    for &size in sizes {
        generated.push((
            "generated access list".to_owned(),
            generate(size, Kind::AccessList),
        ));
        generated.push((
            "generated firewall".to_owned(),
            generate(size, Kind::Firewall),
        ));
    }

    generated
}

fn read(path: &Path) -> (String, Vec<Rule>) {
    let text = text::read(path).unwrap_or_else(|error| panic!("{error}"));
    let mut random = Rng::with_seed(1);
    let lines = text
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim().is_empty());

    let rules = lines.map(|(line, number)| {
        parse(line, random.bool())
            .unwrap_or_else(|| panic!("{}:{number} is no ClassBench rule", path.display()))
    });

    let name = path.file_name().unwrap_or_default().to_string_lossy();
    (name.into_owned(), rules.collect())
}

fn parse(line: &str, accepts: bool) -> Option<Rule> {
    let words: Vec<&str> = line.trim_start_matches('@').split_whitespace().collect();
    let [
        from,
        to,
        first_sport,
        ":",
        last_sport,
        first,
        ":",
        last,
        protocol,
        ..,
    ] = words[..]
    else {
        return None;
    };

    let (protocol, mask) = protocol.strip_prefix("0x")?.split_once('/')?;
    let protocol = u8::from_str_radix(protocol, 16).ok()?;
    let is_any_protocol = mask == "0x00";
    let mut rule = Rule {
        from: from.parse::<Ipv4Net>().ok()?.trunc(),
        to: to.parse::<Ipv4Net>().ok()?.trunc(),
        sport: first_sport.parse().ok()?..=last_sport.parse().ok()?,
        port: first.parse().ok()?..=last.parse().ok()?,
        protocol: if is_any_protocol {
            None
        } else {
            Some(protocol)
        },
        accepts,
    };

    if !matches!(rule.protocol, Some(6 | 17)) {
        rule.sport = ANY_PORT;
        rule.port = ANY_PORT;
    }

    Some(rule)
}

/// The same rules in every run: the seed is fixed.
fn generate(size: usize, kind: Kind) -> Vec<Rule> {
    let is_wide = kind == Kind::Firewall;
    let random = &mut Rng::with_seed(2);
    let sites: Vec<u32> = (0..size / 20 + 1)
        .map(|_| random.u32(1 << 24..223 << 24))
        .collect();

    let network = |random: &mut Rng, is_any: bool| {
        let address = sites[random.usize(..sites.len())] ^ random.u32(..1 << 12);
        let length = if is_any {
            0
        } else {
            [32, 32, 32, 30, 28, 27, 24, 22][random.usize(..8)]
        };
        Ipv4Net::new_assert(Ipv4Addr::from(address), length).trunc()
    };

    let ports = |random: &mut Rng| match (random.u8(..10), 20 + 13 * random.u16(..150)) {
        (0, _) => ANY_PORT,
        (1, _) => 1024..=65_535,
        (2, first) => first..=first + random.u16(..200),
        (_, port) => port..=port,
    };

    let rule = |_| {
        let open_end = if is_wide { random.u8(..3) } else { 2 };
        let protocol =
            [Some(6), Some(6), Some(6), Some(17), Some(17), Some(1), None][random.usize(..7)];
        let has_ports = matches!(protocol, Some(6 | 17));

        Rule {
            from: network(random, open_end == 0),
            to: network(random, open_end == 1),
            sport: if has_ports && is_wide && random.u8(..4) == 0 {
                ports(random)
            } else {
                ANY_PORT
            },
            port: if has_ports { ports(random) } else { ANY_PORT },
            protocol,
            accepts: random.bool(),
        }
    };

    (0..size).map(rule).collect()
}

impl Rule {
    /// Its verdict, as nft and a configuration both spell it.
    pub fn action(&self) -> &'static str {
        if self.accepts { "accept" } else { "drop" }
    }

    /// The source ports and the destination ports as text, or `None` where any port matches.
    pub fn ports(&self) -> [Option<String>; 2] {
        [&self.sport, &self.port].map(|ports| match (ports.start(), ports.end()) {
            _ if *ports == ANY_PORT => None,
            (first, last) if first == last => Some(first.to_string()),
            (first, last) => Some(format!("{first}-{last}")),
        })
    }

    /// As a line of an nft script.
    pub fn to_nft(&self) -> String {
        let [sport, port] = self.ports();
        let mut line = format!("ip saddr {} ip daddr {}", self.from, self.to);
        if let Some(protocol) = self.protocol {
            line += &format!(" meta l4proto {protocol}");
        }
        if let Some(ports) = sport {
            line += &format!(" th sport {ports}");
        }
        if let Some(ports) = port {
            line += &format!(" th dport {ports}");
        }

        format!("{line} {}\n", self.action())
    }
}

/// The `[[OWNER.rule]]` tables of these rules, which are called `r0`, `r1` and so on.
pub fn to_toml(rules: &[Rule], owner: &str, chain: &str) -> String {
    let mut text = String::new();
    for (at, rule) in rules.iter().enumerate() {
        let Rule { from, to, .. } = rule;
        let action = rule.action();
        text += &format!(
            "[[{owner}.rule]]\nname = 'r{at}'\nchain = '{chain}'\naction = '{action}'\n\
             from = '{from}'\nto = '{to}'\n"
        );

        let [sport, port] = rule.ports();
        if let Some(protocol) = rule.protocol {
            text += &match (protocol, port) {
                (6, Some(ports)) => format!("service = 'tcp/{ports}'\n"),
                (_, Some(ports)) => format!("service = 'udp/{ports}'\n"),
                (_, None) => format!("service = 'proto/{protocol}'\n"),
            };
        }
        if let Some(ports) = sport {
            text += &format!("sport = '{ports}'\n");
        }
    }

    text
}
