//! Parses the command line of iptables: its commands, its modules and their options.

use crate::error::{Flaw, quoted};
use crate::import::parsed::unsupported;

/// Each module's options. `a|b` are spellings of `a`, and each `=` is an argument.
#[rustfmt::skip]
const MODULES: &[(&str, &str)] = &[
    ("", "source|src|s= destination|dst|d= protocol|p= in-interface|i= out-interface|o= fragment|f \
          match|m= jump|j= goto|g= set-counters|c== ipv4|4 ipv6|6"),
    ("tcp", "sport|source-port= dport|destination-port= tcp-flags== syn"),
    ("udp", PORTS), ("udplite", PORTS), ("sctp", PORTS), ("dccp", PORTS), ("esp", ""), ("ah", ""),
    ("icmp", "icmp-type="),
    ("icmp6", "icmpv6-type="),
    ("multiport", "sports|source-ports= dports|destination-ports= ports="),
    ("iprange", "src-range= dst-range="),
    ("state", "state="),
    ("conntrack", "ctstate= ctproto= ctorigdst= ctorigdstport= ctdir="),
    ("comment", "comment="),
    ("limit", "limit= limit-burst="),
    ("hashlimit", "hashlimit-upto|hashlimit= hashlimit-above= hashlimit-burst= hashlimit-mode= \
                   hashlimit-srcmask= hashlimit-dstmask= hashlimit-name= hashlimit-htable-size= \
                   hashlimit-htable-max= hashlimit-htable-expire= hashlimit-htable-gcinterval="),
    ("connlimit", "connlimit-upto= connlimit-above= connlimit-mask= connlimit-saddr connlimit-daddr"),
    ("recent", "set rcheck update remove seconds= hitcount= name= mask= rsource rdest rttl reap"),
    ("set", "match-set|set=="),
    ("addrtype", "src-type= dst-type= limit-iface-in"),
    ("pkttype", "pkt-type="),
    ("mac", "mac-source="),
    ("owner", "uid-owner= gid-owner= socket-exists"),
    ("mark", "mark="),
    ("connmark", "mark="),
    ("ttl", "eq|ttl-eq|ttl= lt|ttl-lt= gt|ttl-gt="),
    ("hl", "eq|hl-eq|hl= lt|hl-lt= gt|hl-gt="),
    ("length", "length="),
    ("dscp", "dscp|dscp-class="),
    ("tcpmss", "mss="),
    ("policy", "dir= pol= proto="),
    ("rpfilter", "loose validmark invert"),
    ("rt", "rt-type= rt-segsleft="),
    ("ACCEPT", ""), ("DROP", ""), ("RETURN", ""), ("NOTRACK", ""), ("TRACE", ""),
    ("REJECT", "reject-with="),
    ("LOG", "prefix|log-prefix= log-level= log-tcp-sequence log-tcp-options log-ip-options log-uid log-macdecode"),
    ("NFLOG", "prefix|nflog-prefix= nflog-group= nflog-range= nflog-size= nflog-threshold="),
    ("ULOG", "prefix|ulog-prefix= ulog-nlgroup= ulog-cprange= ulog-qthreshold="),
    ("MASQUERADE", "to|to-ports= random|random-fully"),
    ("SNAT", "to|to-source= random|random-fully persistent"),
    ("DNAT", "to|to-destination= random persistent"),
    ("REDIRECT", "to|to-ports= random"),
    ("MARK", "set-xmark= set-mark= and-mark= or-mark="),
    ("CONNMARK", "set-xmark= set-mark= and-mark= or-mark= save-mark restore-mark mask= nfmask= ctmask="),
    ("CT", "notrack helper="),
    ("TCPMSS", "clamp-mss-to-pmtu set-mss="),
    ("DSCP", "set-dscp|set-dscp-class="),
    ("TTL", "set|ttl-set="),
    ("HL", "set|hl-set="),
    ("SET", "add-set== del-set== exist"),
];
const PORTS: &str = "sport|source-port= dport|destination-port=";

/// What a line does, with the name of its chain and, for some, the number of a rule.
pub(super) enum Command<'a> {
    Append(&'a str),
    Insert(&'a str, Option<usize>),
    Delete(&'a str, Option<usize>),
    New(&'a str),
    Policy(&'a str, &'a str),
    Flush(Option<&'a str>),
    Remove(Option<&'a str>),
    Zero,
}

/// A match or a target, with its options. A rule's first module has no name, and holds iptables'
/// own options.
pub(super) struct Module<'a> {
    pub(super) name: &'static str,
    /// The options that it can have, as in `MODULES`.
    known: &'static str,
    pub(super) options: Vec<ParsedOption<'a>>,
}

pub(super) struct ParsedOption<'a> {
    /// Its first spelling in `MODULES`.
    pub(super) name: &'static str,
    /// False after `!`.
    pub(super) wanted: bool,
    /// Its first argument, or empty if it has none.
    pub(super) value: &'a str,
    /// Likewise its second.
    pub(super) second: &'a str,
}

impl<'a> Module<'a> {
    fn new(name: &str) -> Option<Self> {
        let name = match name {
            "icmpv6" | "ipv6-icmp" | "58" => "icmp6",
            "1" => "icmp",
            "6" => "tcp",
            "17" => "udp",
            name => name,
        };

        let &(name, known) = MODULES.iter().find(|(known, _)| *known == name)?;
        Some(Self {
            name,
            known,
            options: Vec::new(),
        })
    }

    pub(super) fn get(&self, name: &str) -> Option<&ParsedOption<'a>> {
        self.options.iter().find(|option| option.name == name)
    }

    pub(super) fn value(&self, name: &str) -> Option<&'a str> {
        self.get(name).map(|option| option.value)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub(super) fn is_target(&self) -> bool {
        self.name
            .starts_with(|first: char| first.is_ascii_uppercase())
    }

    /// The option that has a fitting spelling, with its number of arguments.
    fn find(&self, fits: impl Fn(&str) -> bool) -> Option<(&'static str, usize)> {
        self.known.split_whitespace().find_map(|option| {
            let spellings = option.trim_end_matches('=');
            let name = spellings.split('|').next()?;
            spellings
                .split('|')
                .any(&fits)
                .then_some((name, option.len() - spellings.len()))
        })
    }
}

/// The command of a line, and its other words.
pub(super) fn command(words: &[String]) -> Result<(Command<'_>, Vec<String>), Flaw> {
    let plain = |at: usize| {
        words
            .get(at)
            .map(String::as_str)
            .filter(|word| !word.starts_with(['-', '!']))
    };

    for (at, word) in words.iter().enumerate() {
        let chain = plain(at + 1);
        let second = plain(at + 2);
        let number = second.and_then(|number| number.parse().ok());
        let numbered = 2 + usize::from(number.is_some());

        let (command, length) = match (word.as_str(), chain, second) {
            ("-A" | "--append", Some(chain), _) => (Command::Append(chain), 2),
            ("-I" | "--insert", Some(chain), _) => (Command::Insert(chain, number), numbered),
            ("-D" | "--delete", Some(chain), _) => (Command::Delete(chain, number), numbered),
            ("-N" | "--new-chain" | "--new", Some(chain), _) => (Command::New(chain), 2),
            ("-P" | "--policy", Some(chain), Some(policy)) => (Command::Policy(chain, policy), 3),
            ("-F" | "--flush", ..) => (Command::Flush(chain), 1),
            ("-X" | "--delete-chain", ..) => (Command::Remove(chain), 1),
            ("-Z" | "--zero", ..) => (Command::Zero, 1),
            ("-t" | "--table", ..) => break,
            _ => continue,
        };

        if words.iter().all(|word| word != "-t" && word != "--table") {
            return Ok((command, [&words[..at], &words[at + length..]].concat()));
        }
    }

    Err(Flaw::new("this is no line of an iptables-restore file"))
}

/// The modules of a rule, in the order in which the kernel runs them.
pub(super) fn modules<'a>(
    words: &'a [String],
    is_chain: &dyn Fn(&str) -> bool,
) -> Result<Vec<Module<'a>>, Flaw> {
    let mut modules: Vec<Module<'a>> = Module::new("").into_iter().collect();
    let mut words = words.iter().map(String::as_str).peekable();
    while words.peek().is_some() {
        let mut wanted = words.next_if_eq(&"!").is_none();
        let word = words.next().unwrap_or("!");
        let (spelling, attached) = split_option(word)?;

        let (at, (name, count)) = module_for(&mut modules, spelling)
            .ok_or_else(|| unsupported(format!("the option {}", quoted(word))))?;

        // Before iptables 1.4.3, the `!` came after the option.
        if count > 0 && !matches!(name, "comment" | "prefix") && words.next_if_eq(&"!").is_some() {
            wanted = false;
        }

        let arguments: Vec<&str> = attached
            .into_iter()
            .chain(words.by_ref())
            .take(count)
            .collect();

        if arguments.len() < count {
            return Err(Flaw::new(format!("{} lacks its value", quoted(word))));
        }

        let [value, second] = [0, 1].map(|at| arguments.get(at).copied().unwrap_or_default());
        match name {
            "match" => {
                let module = Module::new(&value.to_ascii_lowercase())
                    .filter(|module| !module.name.is_empty());
                modules.push(
                    module.ok_or_else(|| unsupported(format!("the match {}", quoted(value))))?,
                );
            }
            "jump" if !is_chain(value) => {
                let target = Module::new(&value.to_ascii_uppercase()).filter(Module::is_target);
                modules.push(target.ok_or_else(|| {
                    Flaw::new(format!(
                        "{} is no declared chain, and Spacewall has no target like it",
                        quoted(value)
                    ))
                })?);
            }
            _ => modules[at].options.push(ParsedOption {
                name,
                wanted,
                value,
                second,
            }),
        }
    }

    modules.sort_by_key(Module::is_target);
    Ok(modules)
}

/// The name in `--name`, `--name=value`, `-n` or `-nvalue`, and the value if it is attached.
fn split_option(word: &str) -> Result<(&str, Option<&str>), Flaw> {
    if let Some(long) = word.strip_prefix("--") {
        return Ok(match long.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None => (long, None),
        });
    }

    match word
        .strip_prefix('-')
        .and_then(|short| short.split_at_checked(1))
    {
        Some((name, "")) => Ok((name, None)),
        Some((name, value)) => Ok((name, Some(value))),
        None => Err(Flaw::new(format!(
            "expected an option, found {}",
            quoted(word)
        ))),
    }
}

/// Finds the module that an option belongs to: the latest that has it. `-p` brings in its
/// protocol's module, and an option's name may be abbreviated. Returns the module's index, and the
/// option's name and number of arguments.
fn module_for(
    modules: &mut Vec<Module<'_>>,
    spelling: &str,
) -> Option<(usize, (&'static str, usize))> {
    let is_exact = |known: &str| known == spelling;
    let starts = |known: &str| spelling.len() > 1 && known.starts_with(spelling);
    let find = |modules: &[Module<'_>], fits: &dyn Fn(&str) -> bool| {
        modules
            .iter()
            .enumerate()
            .rev()
            .find_map(|(at, module)| Some((at, module.find(fits)?)))
    };

    find(modules, &is_exact)
        .or_else(|| find(modules, &starts))
        .or_else(|| {
            let protocol = Module::new(&modules[0].value("protocol")?.to_ascii_lowercase())?;
            let option = protocol.find(is_exact).or_else(|| protocol.find(starts))?;
            modules.push(protocol);
            Some((modules.len() - 1, option))
        })
}
