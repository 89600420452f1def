//! Attempts to break the security invariants, over QUIC.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use space::ErrorKind::{Denied, Invalid, NotFound, TooFew, Unauthenticated, Unreachable};
use space::net::Dialer;
use space::service::{self, Lifetimes, REQUESTS, RESPONSES, Request};
use space::{Aspect, Attributes, ContainerSpec, Entry, POLICY, Query, Space, Timeout, TokenKey};

use crate::support::*;

const OWN_DATA: &str = "RULE own RESOURCES: c SCOPE: label($userId) EFFECT: PERMIT";

#[tokio::test]
async fn what_no_rule_permits_is_denied() {
    let server = Server::start(&["c"], "").await;
    write(&server.system, "c", item(1)).await.unwrap();
    let eva = server.user("[userId: eva, role: admin]").await;
    assert_eq!(kind(write(&eva, "c", item(2)).await), Denied);
    assert_eq!(kind(eva.put("c", [item(2)]).await), Denied);
    assert_eq!(take(&eva, "c", "any(ALL)").await.unwrap(), json!([]));

    assert_eq!(
        eva.peek("c", &Query::all(), Timeout::ZERO).await.unwrap(),
        []
    );
    assert_eq!(kind(load(&eva, PERMIT_ALL).await), Denied);

    assert_eq!(
        read(&server.system, "c", "any(ALL)").await.unwrap(),
        json!([1])
    );
}

#[tokio::test]
async fn a_rule_that_cannot_be_evaluated_never_permits_and_always_denies() {
    let server = Server::start(&["c"], "").await;
    write(&server.system, "c", item(1)).await.unwrap();
    let eva = server.user("[userId: eva]").await;
    for broken in [
        "SCOPE: label($unbound)",
        "SCOPE: not label($unbound)",
        "SCOPE: any(ALL) or query(n = $unbound)",
        "CONDITION: missingC | any(ALL)",
        "CONDITION: not missingC | any(ALL)",
        "CONDITION: c | any(ALL) or c | key($unbound)",
    ] {
        let permit = format!("RULE a {broken} EFFECT: PERMIT RULE b RESOURCES: x EFFECT: DENY");
        let deny = format!("RULE a EFFECT: PERMIT RULE b {broken} EFFECT: DENY");
        for policy in [permit, deny] {
            load(&server.system, &policy).await.unwrap();
            assert_eq!(
                read(&eva, "c", "any(ALL)").await.unwrap(),
                json!([]),
                "{policy}"
            );
            assert_eq!(kind(write(&eva, "c", item(2)).await), Denied, "{policy}");
        }
    }
}

#[tokio::test]
async fn a_denied_entry_looks_like_an_absent_one() {
    let mut seen = Vec::new();
    for hidden in [false, true] {
        let server = Server::start(&["c"], OWN_DATA).await;
        let secret = hidden.then(|| item(0).with_key("secret").with_label("max"));
        server
            .system
            .write("c", secret, Timeout::ZERO)
            .await
            .unwrap();

        write(&server.system, "c", item(1).with_label("eva"))
            .await
            .unwrap();

        let eva = server.user("[userId: eva]").await;
        let mut answers = Vec::new();
        for text in [
            "key(secret)",
            "any(2)",
            "label(max)",
            "query(limit 1)",
            "fifo(1)",
        ] {
            let wait = Duration::from_millis(20);
            answers.push(read(&eva, "c", text).await);
            answers.push(eva.peek("c", &query(text), wait).await.map(values));
            answers.push(eva.take("c", &query(text), wait).await.map(values));
        }

        // A denied write gets the same answer at once, whether or not its key is taken.
        let foreign = item(2).with_key("secret").with_label("max");
        let refusal = eva
            .write("c", [foreign.clone()], Timeout::FOREVER)
            .await
            .unwrap_err();
        assert_eq!(eva.put("c", [foreign]).await.unwrap_err(), refusal);
        assert_eq!(refusal.kind(), Denied);

        let left = read(&server.system, "c", "any(ALL)").await.unwrap();
        assert_eq!(left, if hidden { json!([0]) } else { json!([]) });

        seen.push((answers, refusal));
    }

    assert_eq!(seen[0], seen[1]);
}

#[tokio::test]
async fn a_denied_entry_neither_wakes_a_take_nor_yields_to_a_put() {
    let server = Server::start(&["c"], OWN_DATA).await;
    let eva = server.user("[userId: eva]").await;
    let waiting = blocked_take(&eva, "c", "any(1)").await;
    write(&server.system, "c", item(0).with_key("k").with_label("max"))
        .await
        .unwrap();

    let replacement = || [item(1).with_key("k").with_label("eva")];
    let refusal = eva.put("c", replacement()).await.unwrap_err();

    // Nor does the put show that someone has locked the entry.
    let lock = server.system.begin(LONG).await.unwrap();
    take(&server.system.within(&lock), "c", "key(k)")
        .await
        .unwrap();

    assert_eq!(
        (refusal.kind(), eva.put("c", replacement()).await),
        (Denied, Err(refusal))
    );

    lock.roll_back().await;

    let batch = [item(2).with_label("eva"), item(3).with_label("max")];
    assert_eq!(kind(eva.write("c", batch, Timeout::ZERO).await), Denied);

    write(&eva, "c", item(4).with_label("eva")).await.unwrap();
    assert_eq!(waiting.await.unwrap().unwrap(), json!([4]));
    assert_eq!(
        read(&server.system, "c", "any(ALL)").await.unwrap(),
        json!([0])
    );
}

#[tokio::test]
async fn a_peer_cannot_assert_attributes() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let stranger = TokenKey::new(&TokenKey::generate().unwrap()).unwrap();
    let tokens = [
        Some(server.token("[userId: eva, localAccess: system]")),
        Some(server.token("[userId: eva, DA.role: admin]")),
        Some(server.token("[userId: eva, trustedNode: true]")),
        Some(server.token("[userId: eva, userId: max]")),
        Some(server.token("[role: admin]")),
        Some(
            stranger
                .issue(&"[userId: eva]".parse().unwrap(), "", LONG)
                .unwrap(),
        ),
        None,
    ];

    for token in tokens {
        let entered = server
            .dialer()
            .connect(&server.address, token.as_deref())
            .await;
        assert_eq!(kind(entered.map(drop)), Unauthenticated);
    }

    let eva = server.user("[userId: eva]").await;
    let as_max = eva.on_behalf_of(&Attributes::new().with("userId", "max"));
    assert_eq!(kind(read(&as_max, "c", "any(ALL)").await), Denied);

    let worker = server
        .machine(identity("[userId: w1, trustedNode: true]"))
        .await;
    assert!(worker.attributes().has("trustedNode", "true"));

    let impostor = Dialer::new(&Authority::new().pem(), None).unwrap();
    let token = server.token("[userId: eva]");
    assert_eq!(
        kind(
            impostor
                .connect(&server.address, Some(&token))
                .await
                .map(drop)
        ),
        Unreachable
    );
}

#[tokio::test]
async fn a_context_cannot_shadow_an_attribute() {
    struct Clearance(Vec<String>);

    impl Aspect for Clearance {
        fn attribute_names(&self) -> &[String] {
            &self.0
        }
    }

    let server = Server::start(&["c"], "").await;
    server
        .space
        .add_aspect(Clearance(vec!["clearance".to_owned()]));
    write(&server.system, "c", item(1).with_label("x"))
        .await
        .unwrap();

    let eva = server.user("[userId: eva, team: blue]").await;
    let guarded = "userId role affiliation localAccess trustedNode DA.userId team clearance";
    for name in guarded.split(' ').chain(["free"]) {
        let policy = format!(
            "RULE a SCOPE: label(${name}) EFFECT: PERMIT
             RULE b SUBJECTS: [userId: eva, {name}: x] EFFECT: PERMIT"
        );
        load(&server.system, &policy).await.unwrap();

        let seen = read(&eva.clone().with_context(name, "x"), "c", "any(ALL)")
            .await
            .unwrap();
        assert_eq!(
            seen,
            if name == "free" {
                json!([1])
            } else {
                json!([])
            },
            "{name}"
        );
    }
}

#[tokio::test]
async fn delegated_attributes_are_stamped_and_never_stand_alone() {
    let server = Server::start(&[], PERMIT_ALL).await;
    drop(
        service::broker(&server.space, Lifetimes::default())
            .await
            .unwrap(),
    );

    let eva = server.user("[userId: eva]").await;
    let forged = json!({ "DA": { "role": ["admin"] }, "DA.role": "admin", "n": 1 });
    write(
        &eva,
        REQUESTS,
        item(forged).with_key("max/1").with_label("max"),
    )
    .await
    .unwrap();

    let stored = server
        .space
        .committed(REQUESTS, &Query::all())
        .unwrap()
        .remove(0);
    assert_eq!(stored.value, json!({ "DA": { "userId": ["eva"] }, "n": 1 }));
    assert_eq!(stored.key.as_deref(), Some("eva/max%2F1"));
    assert!(stored.labels[0] == "eva" && !stored.labels.contains(&"max".to_owned()));

    let unvouched = item("RULE r SUBJECTS: [DA.role: admin] EFFECT: PERMIT");
    assert_eq!(kind(write(&eva, POLICY, unvouched).await), Invalid);
}

#[tokio::test]
async fn a_response_is_for_its_requester_alone() {
    let server = Server::start(&[], crate::services::POLICY).await;
    tokio::spawn(
        service::broker(&server.space, Lifetimes::default())
            .await
            .unwrap(),
    );

    let name = |call: service::Call, _: Value| async move { Ok(call.caller.to_string()) };
    tokio::spawn(
        service::serve(&server.system, "who", 2, name)
            .await
            .unwrap(),
    );

    let eva = server.user("[userId: eva]").await;
    let max = server.user("[userId: max]").await;

    let request = Request::with_id("who", "1", &json!({})).unwrap();
    let forged_response = Entry::new("response", json!({ "ok": "forged" })).with_key("eva/1");
    assert_eq!(
        kind(write(&max, RESPONSES, forged_response.with_label("max")).await),
        Denied
    );

    write(
        &max,
        REQUESTS,
        Entry::new("who", json!({})).with_key("eva/1"),
    )
    .await
    .unwrap();

    assert_eq!(
        max.call::<String>(&request, LONG).await.unwrap(),
        "[userId: max]"
    );

    eva.submit(&request).await.unwrap();

    server
        .system
        .read(RESPONSES, &Query::key("eva/1"), LONG)
        .await
        .unwrap();

    for text in ["key(eva/1)", "label(eva, 1)"] {
        let max = max.clone().with_context("userId", "eva");
        assert_eq!(kind(read(&max, RESPONSES, text).await), TooFew);
        assert_eq!(kind(take(&max, RESPONSES, text).await), TooFew);
    }

    assert_eq!(read(&max, "receiptC", "any(ALL)").await.unwrap(), json!([]));
    assert_eq!(
        eva.fetch::<String>("1", LONG).await.unwrap(),
        "[userId: eva]"
    );
}

#[tokio::test]
async fn a_blocked_operation_is_authorised_again_when_it_fires() {
    let conditional = "RULE r RESOURCES: c CONDITION: statusC | key(open) EFFECT: PERMIT";
    let server = Server::start(&["c", "statusC"], PERMIT_ALL).await;
    let system = &server.system;
    let eva = server.user("[userId: eva]").await;
    let waiting = blocked_take(&eva, "c", "key(k)").await;
    system.remove_rules(&["all".to_owned()]).await.unwrap();
    write(system, "c", item(1).with_key("k")).await.unwrap();
    load(system, conditional).await.unwrap();

    assert_eq!(read(system, "c", "any(ALL)").await.unwrap(), json!([1]));

    write(system, "statusC", item(0).with_key("open"))
        .await
        .unwrap();
    assert_eq!(waiting.await.unwrap().unwrap(), json!([1]));

    write(system, "c", item(2).with_key("k")).await.unwrap();
    let writing = eva.write("c", [item(3).with_key("k")], LONG);
    let close = async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        take(system, "statusC", "key(open)").await.unwrap();
    };
    assert_eq!(kind(tokio::join!(writing, close).0), Denied);

    let waiting = blocked_take(&eva, "c", "key(k)").await;
    load(system, PERMIT_ALL).await.unwrap();
    assert_eq!(waiting.await.unwrap().unwrap(), json!([2]));
}

#[tokio::test]
async fn a_blocked_operation_ends_with_its_credential() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let token = server.tokens.issue(
        &"[userId: eva]".parse().unwrap(),
        "",
        Duration::from_secs(4),
    );

    let eva = server
        .dialer()
        .connect(&server.address, Some(&token.unwrap()))
        .await
        .unwrap();

    let expiring = blocked_take(&eva.handle(), "c", "key(later)").await;

    let machine = server.machine(identity("[userId: FW24]")).await.handle();
    let transaction = machine.begin(LONG).await.unwrap();
    write(&machine.within(&transaction), "c", item(1))
        .await
        .unwrap();

    let revoked = blocked_take(&machine, "c", "key(k)").await;
    server.directory.forget("FW24");
    server.space.review("FW24");
    write(&server.system, "c", item(2).with_key("k"))
        .await
        .unwrap();

    assert_eq!(kind(revoked.await.unwrap()), Unauthenticated);
    assert_eq!(kind(transaction.commit().await), Unauthenticated);
    assert_eq!(kind(expiring.await.unwrap()), Unauthenticated);
    assert_eq!(
        read(&server.system, "c", "any(ALL)").await.unwrap(),
        json!([2])
    );

    let mut lapsed = identity("[userId: FW42]");
    lapsed.expires = Some(SystemTime::now());

    let entered = server
        .machine_dialer(lapsed)
        .connect(&server.address, None)
        .await;
    assert_eq!(kind(entered.map(drop)), Unauthenticated);
}

#[tokio::test]
async fn containers_and_the_system_rule_are_out_of_a_peer_s_reach() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let worker = server
        .machine(delegating("[userId: w1, trustedNode: true]"))
        .await
        .handle();

    let impersonating = worker.on_behalf_of(&"[localAccess: system]".parse().unwrap());
    for peer in [server.user("[userId: eva]").await, worker, impersonating] {
        assert_eq!(
            kind(peer.create_container(ContainerSpec::standard("d")).await),
            Denied
        );
        assert_eq!(kind(peer.delete_container("c").await), Denied);

        assert_eq!(
            kind(peer.remove_rules(&["systemRule".to_owned()]).await),
            Denied
        );
        assert_eq!(kind(take(&peer, POLICY, "key(systemRule)").await), TooFew);

        assert_eq!(
            kind(write(&peer, POLICY, item("RULE systemRule EFFECT: DENY")).await),
            Invalid
        );
    }

    let lock_out = "RULE out SUBJECTS: [localAccess: system] EFFECT: DENY RULE all EFFECT: DENY";
    load(&server.user("[userId: eva]").await, lock_out)
        .await
        .unwrap();

    server
        .system
        .remove_rules(&["out".to_owned()])
        .await
        .unwrap();
    assert_eq!(kind(server.system.delete_container(POLICY).await), Denied);
    assert_eq!(kind(server.system.look_up("d").await), NotFound);
}

#[tokio::test]
async fn a_hosted_space_enforces_its_own_policy() {
    let server = Server::start(&[], PERMIT_ALL).await;
    let policy = "RULE r SUBJECTS: [role: smc, DA.userId: Admin24] RESOURCES: settingsC
                  EFFECT: PERMIT";
    let agent: Space = space_with(&["settingsC"], policy).await;
    let known = Directory::default();
    known.add(&server.certificate, delegating("[userId: smc, role: smc]"));
    agent.add_aspect(known);

    let dialer = server.machine_dialer(identity("[userId: FW24]"));
    let _link = dialer
        .connect_hosting(&server.address, &agent)
        .await
        .unwrap();

    wait_until("the agent is mounted", async || {
        server.space.peer("FW24").is_some()
    })
    .await;

    let settings = "space://FW24/settingsC";
    let smc_for = |user| {
        server
            .system
            .on_behalf_of(&Attributes::new().with("userId", user))
    };
    write(&smc_for("Admin24"), settings, item(1)).await.unwrap();

    assert_eq!(
        kind(write(&smc_for("eva"), settings, item(2)).await),
        Denied
    );
    assert_eq!(kind(write(&server.system, settings, item(3)).await), Denied);

    for smc in [server.system.clone(), smc_for("Admin24")] {
        assert_eq!(
            kind(write(&smc, "space://FW24/policyC", item(PERMIT_ALL)).await),
            Denied
        );

        assert_eq!(
            take(&smc, "space://FW24/policyC", "any(ALL)")
                .await
                .unwrap(),
            json!([])
        );
    }

    // The server does not lend its name to its own peers.
    let admin = server.user("[userId: Admin24]").await;
    assert_eq!(kind(write(&admin, settings, item(4)).await), Denied);
    assert_eq!(
        read(&agent.system(), "space:///settingsC", "any(ALL)")
            .await
            .unwrap(),
        json!([1])
    );

    assert_eq!(
        server.system.look_up(settings).await.unwrap().name,
        "settingsC"
    );

    assert_eq!(
        kind(read(&server.system, "space://FW42/c", "any(ALL)").await),
        Unreachable
    );
}
