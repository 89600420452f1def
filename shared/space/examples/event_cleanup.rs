//! The paper's extension: a new service that removes old events. It takes two access rules, and
//! no change to the space.
//!
//! Run it with `cargo run --example event_cleanup`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use space::service::{self, Call, Lifetimes, Request};
use space::{
    ContainerSpec, Credential, Entry, ErrorKind, Handle, Policy, Query, Result, Space, Timeout,
    TokenKey,
};

/// What the space had before.
const POLICY: &str = "
    COMBINE: PERMIT-OVERRIDES

    RULE responseRule
    RESOURCES: responseC
    ACTIONS: take
    SCOPE: label($userId)
    EFFECT: PERMIT";

/// One rule for the service, and one for its data.
const NEW_RULES: &str = "
    RULE cleanupRule
    SUBJECTS: [role: admin]
    RESOURCES: requestC
    ACTIONS: write
    SCOPE: type(cleanupReq)
    EFFECT: PERMIT

    RULE cleanupAccessRule
    SUBJECTS: [localAccess: delegation, DA.role: admin]
    RESOURCES: eventC
    ACTIONS: take
    SCOPE: label($DA.affiliation)
    EFFECT: PERMIT";

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Cleanup {
    before: u64,
}

/// The whole service. It asks for every old event, and gets those that its caller may take.
async fn clean_up(call: Call, Cleanup { before }: Cleanup) -> Result<usize> {
    let old = format!("query(time < {before})").parse()?;
    Ok(call.space.take("eventC", &old, Timeout::ZERO).await?.len())
}

#[tokio::main]
async fn main() -> Result<()> {
    let (space, eva) = existing_system().await?;
    let system = space.system();
    tokio::spawn(service::serve(&system, "cleanupReq", 1, clean_up).await?);

    let request = Request::new("cleanupReq", &Cleanup { before: 300 })?;

    let refusal = eva.call::<usize>(&request, MINUTE).await;
    println!("Without the rules: {refusal:?}");
    assert_eq!(
        refusal.map_err(|error| error.kind()),
        Err(ErrorKind::Denied)
    );

    system
        .load_policy(&Policy::parse("new rules", NEW_RULES)?)
        .await?;

    let removed: usize = eva.call(&request, MINUTE).await?;
    let left = system.read("eventC", &Query::all(), Timeout::ZERO).await?;
    println!("With them, Eva of X has removed {removed} events. These are left:");
    for event in &left {
        println!("  {:?} {}", event.labels, event.value);
    }
    assert_eq!((removed, left.len()), (2, 4));

    Ok(())
}

/// A space with three events for each of two organisations, and an administrator of one.
async fn existing_system() -> Result<(Space, Handle)> {
    let space = Space::builder().open()?;
    let system = space.system();
    let tokens = TokenKey::new(&TokenKey::generate()?)?;
    tokio::spawn(service::broker(&space, Lifetimes::default()).await?);
    system
        .create_container(ContainerSpec::standard("eventC"))
        .await?;
    system
        .load_policy(&Policy::parse("policy", POLICY)?)
        .await?;

    for time in [100, 200, 300] {
        let event = |owner| Entry::new("Warning", json!({ "time": time })).with_label(owner);
        system
            .write("eventC", ["X", "Y"].map(event), Timeout::ZERO)
            .await?;
    }

    let token = tokens.issue(
        &"[userId: eva, role: admin, affiliation: X]".parse()?,
        "",
        MINUTE,
    )?;

    space.add_aspect(tokens);
    Ok((space.clone(), space.sign_in(Credential::Token(token))?))
}

#[test]
fn two_rules_let_an_admin_remove_only_their_own_old_events() -> Result<()> {
    assert_eq!(Policy::parse("new rules", NEW_RULES)?.rules().len(), 2);
    main()
}
