//! Tests of importing dumps, none of which needs `nft`.
#![cfg(test)]

use ruleset::import::{Dump, Import, Machine, import};
use ruleset::{Config, Flaw, Folder, Host, compile};

const GATEWAY: [(&str, &str); 3] = [
    (
        "gateway.v4",
        include_str!("../../../tests/dumps/gateway.v4"),
    ),
    (
        "gateway.v6",
        include_str!("../../../tests/dumps/gateway.v6"),
    ),
    (
        "gateway.ipset",
        include_str!("../../../tests/dumps/gateway.ipset"),
    ),
];
const HANDMADE: &str = include_str!("../../../tests/dumps/handmade.rules");
const LISTING: &str = include_str!("../../../tests/dumps/listing.json");
const OFFICE: &str = include_str!("../../../tests/dumps/office.conf");

/// Stands in for nft. It refuses a script's third line, and once that is gone returns a fixed
/// listing.
struct FakeNft;

impl Machine for FakeNft {
    fn include(&self, _: &str, pattern: &str) -> Result<Vec<Dump>, String> {
        Err(format!("there is no {pattern}"))
    }

    fn load(&self, scripts: &[String]) -> Result<String, String> {
        match scripts[0].lines().nth(2) {
            Some(line) if !line.is_empty() => Err("./0:3:1-2: Error: no".into()),
            _ => Ok(LISTING.into()),
        }
    }
}

fn imported(files: &[(&str, &str)]) -> Result<Import, Flaw> {
    let dump = |(name, text): &(&str, &str)| Dump {
        name: (*name).into(),
        text: (*text).into(),
    };

    import(
        &files.iter().map(dump).collect::<Vec<_>>(),
        "FW",
        &Folder::default(),
        &FakeNft,
    )
}

/// Imports `rules` as the filter table of an iptables dump.
fn filter(rules: &str) -> Import {
    imported(&[("rules.v4", &format!("*filter\n{rules}\nCOMMIT\n"))]).unwrap()
}

/// The TOML of the imported firewall.
fn written(import: &Import) -> &str {
    import.folder.get("FW.toml").unwrap()
}

#[test]
fn a_hosts_files_become_one_firewall_as_reviewed() {
    let import = imported(&GATEWAY).unwrap();
    assert_eq!(import.gaps, []);
    assert!(
        import
            .notes
            .iter()
            .any(|note| note.reason.starts_with("Docker will go on managing"))
    );
    insta::assert_snapshot!(written(&import));
}

#[test]
fn a_built_in_step_stays_on_only_if_it_changes_no_verdict() {
    let states = ["INPUT", "FORWARD", "OUTPUT"].map(|chain| {
        format!("-A {chain} -m state --state INVALID -j DROP\n-A {chain} -m state --state RELATED,ESTABLISHED -j ACCEPT\n")
    });
    for (rules, steps) in [
        (":INPUT DROP", "[]"),
        (":INPUT ACCEPT", r#"["loopback", "neighbours"]"#),
        (":INPUT DROP\n-A INPUT -i lo -j ACCEPT", r#"["loopback"]"#),
        (
            ":INPUT DROP\n-A INPUT -p udp -j DROP\n-A INPUT -i lo -j ACCEPT",
            "[]",
        ),
        (":INPUT DROP\n:OUTPUT DROP\n-A INPUT -i lo -j ACCEPT", "[]"),
        (&format!(":INPUT DROP\n{}", states[0]), "[]"),
        (
            &format!(":INPUT DROP\n{}", states.concat()),
            r#"["established"]"#,
        ),
    ] {
        let text = format!("*filter\n{rules}\nCOMMIT\n");
        let import = imported(&[("rules.v4", &text), ("rules.v6", &text)]).unwrap();
        assert!(
            written(&import).contains(&format!("builtin = {steps}\n")),
            "{}",
            written(&import)
        );
    }
}

#[test]
fn a_gap_names_its_line_and_its_cause() {
    for (rule, cause) in [
        ("-A INPUT -m geoip --src-cc XX -j DROP", "the match `geoip`"),
        (
            "-A INPUT -p tcp --tcp-option 8 -j DROP",
            "the option `--tcp-option`",
        ),
        ("-A INPUT -j NFQUEUE", "`NFQUEUE`"),
        ("-A INPUT -s example.com -j ACCEPT", "not an IP address"),
        (
            "-A INPUT -s 10.0.0.0/255.0.255.0 -j ACCEPT",
            "prefix length",
        ),
        ("-A INPUT -m set --match-set bad src -j DROP", "ipset save"),
        ("-A INPUT -p tcp --dport 9:1 -j DROP", "reversed"),
        (
            "-A OUTPUT -m owner --uid-owner tor -j ACCEPT",
            "write its number",
        ),
        (
            "-A INPUT -m connmark --mark 0x8000000 -j DROP",
            "Spacewall's own",
        ),
        (
            "-A INPUT -j CONNMARK --or-mark 0x8000000",
            "Spacewall's own",
        ),
        ("-A INPUT -j NOTRACK", "too late"),
        ("-A INPUT -j MASQUERADE", "translation"),
        ("-A INPUT -g missing", "missing"),
        ("-A missing -j DROP", "not declared"),
        ("iptables-is-great", "no line of"),
    ] {
        let import = filter(rule);
        let [gap] = &import.gaps[..] else {
            panic!("{rule}: {:?}", import.gaps)
        };

        assert!(
            gap.line == 2 && gap.text == rule && gap.reason.contains(cause),
            "{gap}"
        );
        assert!(written(&import).contains("# GAP"), "{rule}");
    }

    let cut_short = imported(&[("rules.v4", "*filter\n:INPUT DROP\n")]).unwrap();
    assert!(cut_short.gaps[0].reason.contains("COMMIT"));

    let twice = imported(&[("empty.v4", "*filter\n"), ("other.v4", "*filter\nCOMMIT")]).unwrap();
    assert!(twice.gaps.len() > 1);
}

#[test]
fn only_a_table_that_says_so_is_dormant() {
    let rules = |listing: String| {
        imported(&[("l.json", &listing)]).map(|import| (import.rules, import.gaps.len()))
    };
    let flagged = |flag| LISTING.replace("\"handle\": 1", &format!("\"flags\": \"{flag}\""));
    assert_eq!(rules(LISTING.replacen("host", "other", 1)), Ok((3, 0)));
    assert_eq!(rules(flagged("owner")), Ok((3, 0)));

    // Nothing is left to import, and the error says why.
    for (flag, why) in [("dormant", "is dormant"), ("garbled", "unknown flag")] {
        assert!(format!("{:?}", rules(flagged(flag)).unwrap_err()).contains(why));
    }
}

#[test]
fn old_and_short_spellings_mean_the_same() {
    let plain =
        filter("-A INPUT ! -s 10.0.0.0/8 -p tcp -m tcp ! --dport 22 -m state --state NEW -j DROP");
    for rule in [
        "-A INPUT -s ! 10.0.0.0/8 -p tcp --dport ! 22 -m state --state NEW -j DROP",
        "[1:2] --append INPUT ! --src 10/8 --proto 6 ! --destination-port ssh --match conntrack --ctstate new --jump DROP",
        "-A\u{a0}INPUT ! -s\t10.0.0.0/8 -p tcp ! --dport 22 -m state --state NEW -j DROP  # a remark",
        "-I INPUT -c 1 2 ! -s10.0.0.0/255.0.0.0 -pTCP -m multiport ! --dports 22 -m state --state=NEW -jDROP",
    ] {
        assert_eq!(written(&filter(rule)), written(&plain), "{rule}");
    }
}

#[test]
fn a_persistent_translation_stays_persistent() {
    let iptables = "*nat\n-A POSTROUTING -j SNAT --to-source 192.0.2.1 --persistent\nCOMMIT\n";
    let listing = r#"{"nftables": [
        {"table": {"family": "ip", "name": "nat"}},
        {"chain": {"family": "ip", "table": "nat", "name": "out",
            "type": "nat", "hook": "postrouting", "prio": 100, "policy": "accept"}},
        {"rule": {"family": "ip", "table": "nat", "chain": "out",
            "expr": [{"snat": {"addr": "192.0.2.1", "flags": "persistent"}}]}}
    ]}"#;

    for file in [("rules.v4", iptables), ("rules.json", listing)] {
        let import = imported(&[file]).unwrap();
        let toml = written(&import);
        assert!(toml.contains("persistent = true"), "{toml}");
    }
}

/// Swaps, cuts and repeats words, and puts in some that parsers stumble over.
fn mutated(text: &str, random: &mut fastrand::Rng) -> String {
    const ODD: [&str; 16] = [
        "!",
        "\"",
        "é",
        "{",
        "}",
        "0",
        "-1",
        "99999999999999999999",
        "4294967295",
        "::",
        "/",
        "[]",
        "\n",
        "-",
        "null",
        "\u{1b}",
    ];

    let mut words: Vec<&str> = text
        .split_inclusive([' ', '\n', ',', ':', '/', '"'])
        .collect();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..words.len());
        let other = random.usize(..words.len());
        match random.u8(..4) {
            0 => words[at] = "",
            1 => words.swap(at, other),
            2 => words[at] = words[other],
            _ => words.insert(at, ODD[random.usize(..ODD.len())]),
        }
    }

    words.concat()
}

/// Whether the folder is a valid configuration. If it is, this asserts that it compiles.
fn compiles(folder: &Folder) -> bool {
    let Ok(config) = Config::parse(folder) else {
        return false;
    };

    let Ok(resolved) = config.resolve(config.inventory()) else {
        return false;
    };

    for firewall in resolved.firewalls.values() {
        assert!(!firewall.rules.rows().is_empty());
        let program = compile(&firewall.rules, &resolved.lists, &Host::default()).unwrap();
        assert!(program.to_nft().len() < program.to_json().len());
    }

    true
}

/// The seeds to try. `MUTATIONS` sets how many.
fn rounds() -> std::ops::Range<u64> {
    0..std::env::var("MUTATIONS").map_or(120, |count| count.parse().unwrap())
}

#[test]
fn a_damaged_dump_gives_an_error_or_a_valid_folder() {
    for seed in rounds() {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut files = match seed % 6 {
            0 => vec![("handmade.rules", HANDMADE)],
            1 => vec![("listing.json", LISTING)],
            2 => vec![("office.conf", OFFICE)],
            _ => GATEWAY.to_vec(),
        };

        let at = random.usize(..files.len());
        let text = mutated(files[at].1, &mut random);
        files[at].1 = &text;

        if let Ok(import) = imported(&files) {
            assert!(compiles(&import.folder), "seed {seed}");
        }
    }
}

#[test]
fn a_damaged_configuration_or_list_gives_an_error_or_compiles() {
    let list = "# feed\n192.0.2.0/24 ; SBL1\n10.0.0.1-10.0.0.9\n2001:db8::,2001:db8::ff,name\n198.51.100.7\t3\n";
    let configs = [include_str!("everything.toml"), include_str!("extras.toml")];
    let valid = rounds().filter(|&seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let (config, list) = match seed % 3 {
            2 => (configs[0].into(), mutated(list, &mut random)),
            at => (mutated(configs[at as usize], &mut random), list.into()),
        };
        compiles(&Folder::new([("main.toml", config), ("lists/scanners.txt", list)]).unwrap())
    });

    assert!((1..rounds().count()).contains(&valid.count()));
}
