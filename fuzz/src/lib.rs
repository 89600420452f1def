//! What the targets share.

use std::hint::black_box;

use ruleset::{Config, Folder, Host, Resolved, RuleSet};
use serde_json::json;
use space::{ContainerSpec, Entry, Space, Timeout};

/// Parses, resolves and compiles a configuration, as far as it is valid.
pub fn compile(folder: &Folder) -> Option<Resolved> {
    let resolved = Config::parse(folder).and_then(|config| config.resolve(config.inventory()));
    let resolved = match resolved {
        Ok(resolved) => resolved,
        Err(errors) => {
            // Printing the errors must not panic either.
            black_box(errors.to_string());
            return None;
        }
    };

    for firewall in resolved.firewalls.values() {
        let sent = serde_json::to_string(&*firewall.rules).unwrap();
        let received: RuleSet = serde_json::from_str(&sent).unwrap();
        assert_eq!(received, *firewall.rules);
        if let Ok(program) = ruleset::compile(&received, &resolved.lists, &Host::default()) {
            black_box((program.to_json(), program.to_nft()));
        }
    }

    Some(resolved)
}

/// Runs `work` on a fresh space, whose container `c` holds a few entries.
pub fn with_space(work: impl AsyncFnOnce(Space)) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();

    runtime.block_on(async {
        let space = Space::builder().open().unwrap();
        space
            .ensure_container(ContainerSpec::standard("c").packed())
            .await
            .unwrap();

        let values = [
            json!({ "n": 1, "a": { "b": "x" } }),
            json!({ "n": 2.5 }),
            json!(["x", 1]),
        ];

        let entries = values.map(|value| Entry::new("T", value).with_label("x"));
        space
            .system()
            .write("c", entries, Timeout::ZERO)
            .await
            .unwrap();
        work(space).await;
    });
}
