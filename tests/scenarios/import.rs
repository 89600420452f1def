//! `admin-tui import`, and its results against the originals in a real kernel.
#![cfg(test)]

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use lab::{Netns, output, program, sandboxed, succeed};
use ruleset::{Config, Folder, Hook, Packet, Verdict, trace};
use serde_json::Value;

fn dumps() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../dumps")
}

fn arguments<'a>(command: &'a mut Command, files: &[PathBuf], out: &Path) -> &'a mut Command {
    command
        .arg("import")
        .args(files)
        .args(["--firewall", "FW", "--out"])
        .arg(out)
}

fn import(files: &[PathBuf], out: &Path, options: &[&str]) -> Output {
    output(
        arguments(&mut Command::new(program("admin-tui")), files, out).args(options),
        "",
    )
}

fn saved(folder: &Path, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, contents).unwrap();
    path
}

fn verdict(folder: &Path, from: &str, service: &str) -> Option<Verdict> {
    let config = Config::parse(&Folder::read(folder).unwrap()).unwrap();
    let resolved = config.resolve(config.inventory()).unwrap();
    let from = from.parse().unwrap();
    let to = "192.0.2.1".parse().unwrap();
    let packet = Packet::to_service(Hook::Input, from, to, service, Default::default()).unwrap();

    trace(&resolved.firewalls["FW"].rules, &resolved.lists, &packet)
        .unwrap()
        .verdict()
}

fn compare(arguments: &[&Path]) -> (bool, String) {
    let run = output(
        Command::new(program("compare-import"))
            .arg("--user")
            .args(arguments),
        "",
    );

    (
        run.status.success(),
        String::from_utf8_lossy(&[run.stdout, run.stderr].concat()).into_owned(),
    )
}

#[test]
fn every_packet_gets_the_verdict_that_the_original_gives() {
    let (passed, report) = compare(&[&dumps()]);
    assert!(passed && report.contains("4 of 4 import whole"), "{report}");
}

#[test]
fn the_comparison_notices_a_small_difference() {
    let out = tempfile::tempdir().unwrap();
    let original = dumps().join("handmade.rules");
    assert!(
        import(std::slice::from_ref(&original), out.path(), &[])
            .status
            .success()
    );

    let text = fs::read_to_string(out.path().join("FW.toml")).unwrap();
    for (right, wrong) in [
        ("udp/0-99", "udp/0-98"),
        ("\"reject\"", "\"reject\"\nreject_with = \"tcp-reset\""),
    ] {
        assert!(text.contains(right), "{text}");
        saved(out.path(), "FW.toml", text.replacen(right, wrong, 1));
        let (passed, report) = compare(&[Path::new("--against"), out.path(), &original]);
        assert!(!passed && report.contains("DIFFER"), "{report}");
    }
}

#[test]
fn imports_share_a_folder_that_passes_check_and_overwrite_nothing() {
    let out = tempfile::tempdir().unwrap();
    let gateway =
        ["v4", "v6", "ipset"].map(|ending| dumps().join("gateway").with_extension(ending));
    for id in ["A", "B", "B"] {
        let mut command = Command::new(program("admin-tui"));
        succeed(
            command
                .arg("import")
                .args(&gateway)
                .args(["--firewall", id, "--out"])
                .arg(out.path()),
            "",
        );
    }

    assert!(
        import(&[dumps().join("office.conf")], out.path(), &[])
            .status
            .success()
    );

    succeed(
        Command::new(program("admin-tui"))
            .arg("check")
            .arg(out.path()),
        "",
    );

    let before = Folder::read(out.path()).unwrap();
    assert_eq!(import(&gateway, out.path(), &[]).status.code(), Some(1));
    assert_eq!(Folder::read(out.path()).unwrap(), before);
}

#[test]
fn what_cannot_be_expressed_fails_the_import_or_is_marked_in_place() {
    let iptables = "*filter\n:INPUT DROP\n-A INPUT -p tcp --dport 1 -j ACCEPT\n\
        -A INPUT -m string --string evil --algo bm -j DROP\n-A INPUT -p tcp --dport 2 -j ACCEPT\n\
        -A INPUT -s 010.1.1.1 -j ACCEPT\nCOMMIT\n";
    let nft = "table ip t { chain c {\ntype filter hook input priority 0; policy drop\ntcp dport 1 accept\n\
        tcp dprot 5 accept\ntcp dport 2 accept\nip saddr 010.1.1.1 accept\n}}\n";

    for (name, text) in [("rules.v4", iptables), ("nftables.conf", nft)] {
        let folder = tempfile::tempdir().unwrap();
        let files = [saved(folder.path(), name, text)];
        let out = folder.path().join("out");
        let failed = import(&files, &out, &[]);
        let errors = String::from_utf8_lossy(&failed.stderr);
        assert!(failed.status.code() == Some(1) && !out.exists(), "{errors}");

        assert!(
            errors.contains(&format!("{name}:4: ")) && errors.contains("octal"),
            "{errors}"
        );

        let partial = import(&files, &out, &["--partial", "--json"]);
        let report: Value = serde_json::from_slice(&partial.stdout).unwrap();
        let lines: Vec<&Value> = report["gaps"]
            .as_array()
            .unwrap()
            .iter()
            .map(|gap| &gap["line"])
            .collect();

        assert!(
            partial.status.success() && report["whole"] == false && lines == [4, 6],
            "{report}"
        );

        let written = fs::read_to_string(out.join("FW.toml")).unwrap();
        let places = ["\"tcp/1\"", "# GAP", "\"tcp/2\""].map(|part| written.find(part).unwrap());
        assert!(places.is_sorted(), "{written}");
        assert_eq!(verdict(&out, "8.1.1.1", "tcp/5"), Some(Verdict::Drop));
    }
}

#[test]
fn an_ordinary_user_imports_a_large_file_and_the_callers_firewall_stays_as_it_is() {
    sandboxed(|| {
        let address = |at: u32| std::net::Ipv4Addr::from(0x0b00_0000 + 4 * at);
        let listed: Vec<String> = (0..8000).map(|at| format!("{}/31", address(at))).collect();
        let mut text = "flush ruleset\ninclude \"/etc/nftables.d/*.nft\"\ntable inet t {
            set bad { type ipv4_addr; flags interval; elements = $listed; }
            chain out { type filter hook output priority 0; oif eth7 ip dscp set af41; }
            chain c { type filter hook input priority 0; policy drop; ip saddr @bad drop\n"
            .to_owned();
        for port in 1..1500 {
            writeln!(text, "tcp dport {port} counter accept").unwrap();
        }

        let folder = tempfile::tempdir().unwrap();
        let defined = format!("\u{feff}define listed = {{ {} }}\r\n", listed.join(",\r\n"));
        saved(
            folder.path(),
            "nftables.d/listed.nft",
            defined
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        );

        let files = [saved(folder.path(), "nftables.conf", text + "}}")];
        let out = folder.path().join("out");

        let host = Netns::new("host");
        host.nft("table inet mine { chain c { }; }");
        let before = host.nft("list ruleset");

        succeed(
            arguments(&mut host.command(program("admin-tui")), &files, &out),
            "",
        );
        assert_eq!(host.nft("list ruleset"), before);
        assert_eq!(verdict(&out, "11.0.0.2", "tcp/1499"), Some(Verdict::Accept));
        assert_eq!(verdict(&out, "11.0.0.2", "tcp/1500"), Some(Verdict::Drop));

        assert_eq!(
            verdict(&out, &address(7999).to_string(), "tcp/1"),
            Some(Verdict::Drop)
        );

        assert_eq!(
            fs::read_to_string(out.join("lists/FW/bad.txt"))
                .unwrap()
                .lines()
                .count(),
            8000
        );

        assert!(
            fs::read_to_string(out.join("FW.toml"))
                .unwrap()
                .contains("set_dscp = 34")
        );
    });
}

#[test]
fn a_dump_gives_the_same_folder_however_it_is_saved() {
    for name in ["handmade.rules", "office.conf", "listing.json"] {
        let text = fs::read_to_string(dumps().join(name)).unwrap();
        let loose = text
            .replace('\n', " \t\r\n")
            .replace(" tcp d", " TCP d")
            .replace("-p tcp", "-p TCP");

        let utf16 = format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect();

        let results = [
            text.clone().into_bytes(),
            format!("\u{feff}{loose}\r\n\r\n").into_bytes(),
            utf16,
        ]
        .map(|bytes| {
            let folder = tempfile::tempdir().unwrap();
            saved(
                folder.path(),
                "office.d/names.nft",
                fs::read(dumps().join("office.d/names.nft")).unwrap(),
            );

            let out = folder.path().join("out");
            succeed(
                arguments(
                    &mut Command::new(program("admin-tui")),
                    &[saved(folder.path(), name, bytes)],
                    &out,
                ),
                "",
            );

            Folder::read(&out).unwrap()
        });

        assert!(
            results.iter().all(|folder| *folder == results[0]),
            "{results:#?}"
        );
    }
}
