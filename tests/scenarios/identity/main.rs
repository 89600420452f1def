//! How people, jobs and machines authenticate, renew their credentials and lose access.

mod certificates;
mod provider;
mod sso;
mod users;

use lab::{Admin, Daemon, Smc};

/// Rules for FW24 that open one port.
fn opening(port: u16) -> String {
    format!("[[firewall.FW24.rule]]\nname = 'open'\nservice = 'tcp/{port}'\naction = 'accept'\n")
}

/// Starts `events --follow`, and waits until it has received an event over its connection.
fn follower(smc: &Smc, admin: &Admin) -> Daemon {
    let mark = format!("mark-{}", fastrand::u64(..));
    let follower = admin.spawn(&["events", "--follow"], &mark);

    let event = serde_json::json!({
        "source": "smc", "kind": "error", "time": jiff::Timestamp::now(), "count": 1, "organisation": "X", "message": mark,
    });
    lab::eventually("the follower hears an event", || {
        smc.write_event(&event);

        follower.log().contains(&mark)
    });

    follower
}

#[track_caller]
fn assert_cut_off(mut follower: Daemon) {
    assert_eq!(follower.wait(), 3, "{}", follower.log());
    assert!(follower.log().contains("revoked"), "{}", follower.log());
}

/// Restarts the SMC with other settings.
fn reconfigure(smc: &mut Smc, settings: &str) {
    let all = format!("address = '{}'\n{settings}", smc.address);
    std::fs::write(smc.directory.join("smc.toml"), all).unwrap();
    smc.start();
}
