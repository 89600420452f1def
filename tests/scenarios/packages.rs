//! The packages, installed by dpkg into a scratch root and run as their units say.
//!
//! It is one test, since it runs as the machine's root where it can: only then is the SMC's user
//! another than the one who types the commands.
#![cfg(test)]

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use lab::{
    Daemon, Fleet, Host, Network, PASSWORD, Privilege, enter_sandbox, eventually, program, run,
};

const ROOT: &str = "/run/root";
const UNITS: &str = "/run/root/usr/lib/systemd/system";
const RULES: &str =
    "[[firewall.web1.rule]]\nname = \"web\"\nservice = \"tcp/80\"\naction = \"accept\"\n";

#[test]
fn the_packages_protect_a_host() {
    enter_sandbox(Privilege::Native);
    install();
    check_contents();

    let network = Network::start();
    let [server, web, client] = [("smc", 0x0301), ("web1", 0x0101), ("client", 0x0201)]
        .map(|(name, number)| network.host(name, number));
    for port in [80, 81] {
        web.serve(port);
    }

    let is_protected = || client.reaches(web.v4, 80) && !client.reaches(web.v4, 81);
    assert!(client.reaches(web.v4, 81));

    // The guide's commands, with a systemctl that only notes what it is asked.
    shell(&server, "smc init --address 10.7.3.1:7443", "");
    let user = "smc user add ada --role admin --role seniorAdmin --affiliation X --password-stdin";
    shell(&server, user, PASSWORD);

    let smc = start("spacewall-smc", &server);
    eventually("the SMC listens", || smc.log().contains("listening on"));
    let token = shell(&server, "smc firewall add web1 --affiliation X", "");
    shell(&web, "firewall-agent enroll --token-file -", &token);

    let agent = start("spacewall-agent", &web);
    let log_in = "admin-tui login 10.7.3.1:7443 --ca /var/lib/spacewall-smc/ca.pem --user ada";
    shell(&client, &format!("{log_in} --password-stdin"), PASSWORD);
    Fleet::file("rules/main.toml", RULES);
    shell(&client, "admin-tui push /run/lab/rules", "");
    eventually("it is online", || {
        shell(&client, "admin-tui firewalls --json", "").contains("\"online\":true")
    });
    shell(&client, "admin-tui deploy --yes", "");

    assert!(is_protected());

    assert_units_were_restarted();
    assert!(!shell(&web, "firewall-agent status", "").contains("trouble"));

    restore_as_root(&server, smc);
    let _smc = start("spacewall-smc", &server);
    eventually("it serves again", || {
        run(&mut sh(&client, "admin-tui firewalls"), "").status == 0
    });

    // A boot, an upgrade and a removal.
    agent.stop();
    web.netns.nft("flush ruleset");
    assert!(!is_protected());
    assert_eq!(start("spacewall-restore", &web).wait(), 0);
    assert!(is_protected());

    shell(
        &web,
        &dpkg("--install /run/packages/spacewall-agent_*.deb"),
        "",
    );
    assert!(is_protected());

    let said = shell(&web, &dpkg("--purge spacewall-agent"), "");
    assert!(!Path::new(ROOT).join("usr/bin/firewall-agent").exists() && is_protected());

    let advice = said
        .lines()
        .find_map(|line| line.strip_prefix("To take them out now: "));
    shell(&web, advice.expect(&said), "");
    assert!(client.reaches(web.v4, 81));
}

/// `smc init` and `enroll` have each asked systemctl to restart their service.
fn assert_units_were_restarted() {
    let asked = fs::read_to_string("/run/systemctl.log").unwrap();
    assert!(
        asked.contains("restart --no-block spacewall-smc\n"),
        "{asked}"
    );

    assert!(
        asked.contains("restart --no-block spacewall-agent\n"),
        "{asked}"
    );
}

/// Backs up, stops the SMC and restores. Root's commands must reach root's files, and leave none
/// that the service cannot open.
fn restore_as_root(server: &Host, smc: Daemon) {
    shell(
        server,
        "mkdir -m 700 /run/private && smc backup /run/private/backup",
        "",
    );
    smc.stop();

    shell(
        server,
        "rm -r /var/lib/spacewall-smc/* && smc restore /run/private/backup",
        "",
    );

    fs::write(
        "/run/private/more.policy",
        "RULE more SUBJECTS: [role: x] EFFECT: DENY",
    )
    .unwrap();
    shell(server, "smc policy load /run/private/more.policy", "");

    assert_eq!(
        shell(
            server,
            &format!("find /var/lib/spacewall-smc ! -uid {}", user_id()),
            ""
        ),
        ""
    );
}

fn install() {
    let mut build = Command::new(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../packaging/build"
    ));
    build
        .arg(program("smc").parent().unwrap())
        .arg("/run/packages")
        .env("COMPRESSION", "none");
    run(&mut build, "").ok();

    let script = format!(
        "mkdir -p {ROOT}/etc {ROOT}/var/lib/dpkg {UNITS} && cp -r /lib/systemd/system/*.target {UNITS}"
    );
    run(Command::new("sh").args(["-ec", &script]), "").ok();

    // A user namespace has room for no second user.
    if chown(Fleet::file("probe", ""), Some(1), None).is_err() {
        fs::write(
            format!("{ROOT}/etc/passwd"),
            "spacewall:x:0:0::/:/bin/false\n",
        )
        .unwrap();
        fs::write(format!("{ROOT}/etc/group"), "spacewall:x:0:\n").unwrap();
    }

    // This mount is the sandbox's own, and makes the default folders those of the scratch root.
    let script = format!(
        "{}; mount --bind {ROOT}/var/lib /var/lib",
        dpkg("--install /run/packages/*.deb")
    );
    run(Command::new("sh").args(["-ec", &script]), "").ok();

    let systemctl = Fleet::file(
        "bin/systemctl",
        "#!/bin/sh\necho \"$*\" >>/run/systemctl.log\n",
    );
    fs::set_permissions(systemctl, fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir_all("/run/systemd/system").unwrap();
}

fn dpkg(action: &str) -> String {
    format!(
        "dpkg --root={ROOT} --log=/dev/null --path-include='*' --force-script-chrootless --force-depends {action}"
    )
}

fn check_contents() {
    for name in ["smc", "firewall-agent", "admin-tui"] {
        let files = [
            format!("man/man1/{name}.1.gz"),
            format!("man/man1/{name}-policy-load.1.gz"),
            format!("bash-completion/completions/{name}"),
            format!("zsh/vendor-completions/_{name}"),
            format!("fish/vendor_completions.d/{name}.fish"),
        ];

        for file in files {
            let text = run(
                Command::new("zcat")
                    .arg("-f")
                    .arg(format!("{ROOT}/usr/share/{file}")),
                "",
            );
            assert!(text.ok().contains("policy"), "{file}");
        }
    }

    assert_eq!(
        fs::metadata("/var/lib/spacewall-smc")
            .unwrap()
            .uid()
            .to_string(),
        user_id()
    );

    for (name, target) in [
        ("smc", "multi-user"),
        ("worker", "multi-user"),
        ("agent", "multi-user"),
        ("restore", "sysinit"),
    ] {
        let unit = format!("spacewall-{name}.service");
        let link = format!("{ROOT}/etc/systemd/system/{target}.target.wants/{unit}");
        assert!(Path::new(&link).is_symlink(), "{unit} is not enabled");

        let analyze = |arguments: [&str; 3]| {
            let mut command = Command::new("systemd-analyze");
            run(
                command
                    .arg(format!("--root={ROOT}"))
                    .args(arguments)
                    .arg(&unit),
                "",
            )
        };

        let verified = analyze(["verify", "--man=no", "--recursive-errors=no"]);
        assert_eq!((verified.status, verified.stderr.as_str()), (0, ""));

        analyze(["security", "--offline=true", "--threshold=30"]).ok();
    }

    assert!(
        setting("spacewall-restore", "Before")
            .unwrap()
            .contains("network-pre.target")
    );
}

fn user_id() -> String {
    let users = fs::read_to_string(format!("{ROOT}/etc/passwd")).unwrap();
    let line = users
        .lines()
        .find(|line| line.starts_with("spacewall:"))
        .unwrap();
    line.split(':').nth(2).unwrap().to_owned()
}

fn setting(unit: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(format!("{UNITS}/{unit}.service")).unwrap();
    text.lines()
        .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

/// Runs a unit's command as its user, with its capabilities and no others.
fn start(unit: &str, host: &Host) -> Daemon {
    assert!(Path::new(&setting(unit, "ConditionPathExists").unwrap()).exists());

    let kept = setting(unit, "CapabilityBoundingSet")
        .unwrap()
        .to_lowercase()
        .replace("cap_", ",+");

    let mut command = host.netns.command("setpriv");
    command.args([
        "--no-new-privs",
        "--inh-caps=-all",
        &format!("--bounding-set=-all{kept}"),
    ]);

    let id = user_id();
    if setting(unit, "User").is_some() && id != "0" {
        command.args(["--reuid", &id, "--regid", &id, "--clear-groups"]);
    }

    command.args(format!("{ROOT}{}", setting(unit, "ExecStart").unwrap()).split(' '));

    Daemon::start(
        command.current_dir("/"),
        Fleet::path(&format!("{unit}.log")),
    )
}

fn sh(host: &Host, line: &str) -> Command {
    let mut command = host.netns.command("sh");
    command
        .args(["-ec", line])
        .env_clear()
        .current_dir("/")
        .env("HOME", Fleet::path("home"));

    command.env(
        "PATH",
        format!("/run/lab/bin:{ROOT}/usr/bin:/usr/sbin:/usr/bin:/sbin:/bin"),
    );

    command
}

#[track_caller]
fn shell(host: &Host, line: &str, input: &str) -> String {
    run(&mut sh(host, line), input).ok()
}
