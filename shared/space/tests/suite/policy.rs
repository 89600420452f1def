//! The policy language and its administration.

use serde_json::json;
use space::ErrorKind::{Denied, NotFound, TooFew};
use space::{Action, ContainerSpec, Effect, Entry, Policy, Question, Rule, Stage, Timeout};

use crate::support::*;

const FIGURE_2: &str = "
    RULE removeWarnings
    SUBJECTS: [role: cleaner]
    RESOURCES: eventC
    ACTIONS: take
    CONDITION: statusC | key(token)
    SCOPE: type(Warning) | query(priority < 3)
    EFFECT: PERMIT";

const PRINTED_RULES: &str = r"
    RULE monitoringRule SUBJECTS: [role: admin] RESOURCES: requestC ACTIONS: write
    CONDITION: - SCOPE: type(monitorReq) EFFECT: PERMIT
    RULE configurationRule SUBJECTS: [role: admin] RESOURCES: requestC ACTIONS: write
    CONDITION: - SCOPE: type(configureReq) EFFECT: PERMIT
    RULE deploymentRule SUBJECTS: [role: seniorAdmin] RESOURCES: requestC ACTIONS: write
    CONDITION: - SCOPE: type(deployReq) EFFECT: PERMIT
    RULE configAccessRuleX SUBJECTS: [localAccess: delegation, DA.role: admin, DA.affiliation: X]
    RESOURCES: configC ACTIONS: write, read, take
    CONDITION: - SCOPE: key(FW24) \cup key(FW42) EFFECT: PERMIT
    RULE eventPushRule SUBJECTS: [role: firewall] RESOURCES: eventC ACTIONS: write
    CONDITION: firewallC label(\$userId) SCOPE: query(source = \$userId) EFFECT: PERMIT";

fn event(type_name: &str, priority: u8) -> Entry {
    Entry::new(type_name, json!({ "priority": priority }))
}

fn parse(source: &str) -> Policy {
    Policy::parse("test", source).unwrap()
}

#[tokio::test]
async fn figure_2() {
    let server = Server::start(&["eventC", "statusC"], FIGURE_2).await;
    let events = [
        event("Warning", 3),
        event("Error", 1),
        event("Warning", 1),
        event("Warning", 2),
    ];

    server
        .system
        .write("eventC", events, Timeout::ZERO)
        .await
        .unwrap();

    let cleaner = server.user("[userId: eva, role: cleaner]").await;
    let one = "type(Warning, 1)";
    assert_eq!(kind(take(&cleaner, "eventC", one).await), TooFew);

    write(&server.system, "statusC", item(0).with_key("token"))
        .await
        .unwrap();
    assert_eq!(
        kind(take(&server.user("[userId: max]").await, "eventC", one).await),
        TooFew
    );
    assert_eq!(kind(read(&cleaner, "eventC", one).await), TooFew);

    assert_eq!(
        kind(take(&cleaner, "eventC", "type(Warning, 3)").await),
        TooFew
    );

    for priority in [1, 2] {
        assert_eq!(
            take(&cleaner, "eventC", one).await.unwrap(),
            json!([{ "priority": priority }])
        );
    }

    assert_eq!(kind(take(&cleaner, "eventC", one).await), TooFew);

    let left = read(&server.system, "eventC", "any(ALL)").await.unwrap();
    assert_eq!(left, json!([{ "priority": 3 }, { "priority": 1 }]));
}

#[tokio::test]
async fn the_five_printed_rules_do_what_the_paper_says() {
    let server = Server::start(
        &["requestC", "configC", "eventC", "firewallC"],
        PRINTED_RULES,
    )
    .await;

    let subject = "[userId: eva, role: admin, affiliation: X]";
    let eva = server.user(subject).await;
    let for_eva = server.system.on_behalf_of(&subject.parse().unwrap());
    write(&eva, "requestC", event("configureReq", 0))
        .await
        .unwrap();

    assert_eq!(
        kind(write(&eva, "requestC", event("deployReq", 0)).await),
        Denied
    );

    write(&for_eva, "configC", item(0).with_key("FW42"))
        .await
        .unwrap();
    assert_eq!(
        kind(write(&for_eva, "configC", item(0).with_key("FW11")).await),
        Denied
    );

    assert_eq!(
        kind(write(&eva, "configC", item(0).with_key("FW24")).await),
        Denied
    );

    let firewall = server
        .machine(identity("[userId: FW24, role: firewall]"))
        .await
        .handle();

    let from = |source: &str| item(json!({ "source": source }));
    assert_eq!(kind(write(&firewall, "eventC", from("FW24")).await), Denied);

    write(&server.system, "firewallC", item(0).with_label("FW24"))
        .await
        .unwrap();
    write(&firewall, "eventC", from("FW24")).await.unwrap();
    assert_eq!(kind(write(&firewall, "eventC", from("FW11")).await), Denied);
}

#[test]
fn symbols_and_ascii_mean_the_same() {
    let rule = |condition: &str, scope: &str| {
        parse(&format!(
            "RULE r CONDITION: {condition} SCOPE: {scope} EFFECT: DENY # why"
        ))
    };

    let ascii = rule(
        "a | any() or not b | any() and c | any()",
        "key(a) or not key(b) and key(c)",
    );

    assert_eq!(
        ascii,
        rule(
            "a | any() ∨ (¬ b | any() ∧ c any())",
            "key(a) ∪ (key(b)ᶜ ∩ key(c))"
        )
    );

    assert_eq!(
        ascii,
        rule(
            "a any() ∨ ¬ b any() ^ c any()",
            r"key(a) \cup key(b)0 \cap key(c)"
        )
    );
}

#[test]
fn an_error_underlines_the_place_and_says_what_was_expected() {
    for (source, underlined, said) in [
        (
            "RULE r\nSUBJECT: * EFFECT: DENY",
            "SUBJECT",
            "did you mean `SUBJECTS`?",
        ),
        (
            "RULE r\nACTIONS: read, delete",
            "delete",
            "expected write, read or take",
        ),
        ("RULE r\nSCOPE: lable(a)", "lable", "did you mean `label`?"),
        (
            "RULE r\nSCOPE: fifo(many)",
            "many",
            "expected a count or `ALL`",
        ),
        ("RULE r\nSCOPE: query(a ~ 1)", "~", "expected a comparison"),
        (
            "RULE r\nRESOURCES: EFFECT: DENY",
            "EFFECT",
            "expected a container",
        ),
        (
            "RULE r\nSUBJECTS: [DA.role: a]",
            "[DA.role: a]",
            "needs an authenticated attribute",
        ),
        ("RULE r EFFECT: DENY\nRULE r", "r", "there are two rules"),
        ("RULE r EFFECT: DENY\nEFFECT: PERMIT", "EFFECT", "twice"),
        ("\nRULE forgetful SCOPE: *", "forgetful", "has no effect"),
        (
            "\nCOMBINE: PERMIT-OVERIDES",
            "PERMIT-OVERIDES",
            "did you mean `PERMIT-OVERRIDES`?",
        ),
    ] {
        let error = Policy::parse("test", source).unwrap_err();
        assert_eq!(
            (error.line(), error.underlined()),
            (2, underlined),
            "{error}"
        );
        assert!(error.to_string().contains(said), "{error}");
    }
}

#[tokio::test]
async fn administration_is_delegated_by_rules_on_the_policy_itself() {
    let delegation = "RULE delegate SUBJECTS: [role: keeper] RESOURCES: policyC
                      SCOPE: query(resources = noteC) EFFECT: PERMIT";
    let server = Server::start(&["noteC"], delegation).await;
    let keeper = server.user("[userId: eva, role: keeper]").await;
    let notes = |id: &str, effect: &str| format!("RULE {id} RESOURCES: noteC EFFECT: {effect}\n");
    load(&keeper, &(notes("a", "DENY") + &notes("b", "PERMIT")))
        .await
        .unwrap();
    load(&keeper, &notes("a", "PERMIT")).await.unwrap();
    write(&keeper, "noteC", item(1)).await.unwrap();

    let disguised = item(json!({ "text": PERMIT_ALL, "resources": "noteC" }));
    assert_eq!(kind(write(&keeper, "policyC", disguised).await), Denied);

    for overreach in [PERMIT_ALL, &notes("delegate", "DENY")] {
        assert_eq!(
            kind(load(&keeper, &(notes("c", "DENY") + overreach)).await),
            Denied
        );
    }

    assert_eq!(
        kind(keeper.remove_rules(&["a".into(), "delegate".into()]).await),
        NotFound
    );

    let visible = keeper.policy().await.unwrap();
    assert_eq!(
        visible.rules().iter().map(Rule::id).collect::<Vec<_>>(),
        ["a", "b"]
    );

    let question = Question::new("[userId: max]".parse().unwrap(), Action::Read, "noteC");
    assert_eq!(kind(keeper.explain(&question).await), Denied);
}

#[tokio::test]
async fn an_explanation_says_where_each_rule_stopped() {
    let auditing = "RULE audit SUBJECTS: [role: auditor] ACTIONS: read EFFECT: PERMIT";
    let server = Server::start(&["eventC", "statusC"], &format!("{FIGURE_2} {auditing}")).await;
    let auditor = server.user("[userId: max, role: auditor]").await;
    let explain = async |entry: Option<Entry>| {
        let mut question =
            Question::new("[role: cleaner]".parse().unwrap(), Action::Take, "eventC");
        question.entry = entry;
        let explanation = auditor.explain(&question).await.unwrap();
        assert_eq!(explanation.rules[1].stopped_at, Some(Stage::Target));
        (explanation.decision, explanation.rules[0].stopped_at)
    };

    assert_eq!(
        explain(None).await,
        (Some(Effect::Deny), Some(Stage::Condition))
    );

    write(&server.system, "statusC", item(0).with_key("token"))
        .await
        .unwrap();
    assert_eq!(explain(None).await, (None, None));

    assert_eq!(
        explain(Some(event("Warning", 3))).await,
        (Some(Effect::Deny), Some(Stage::Scope))
    );

    assert_eq!(
        explain(Some(event("Warning", 2))).await,
        (Some(Effect::Permit), None)
    );

    assert_eq!(
        read(&server.system, "eventC", "any(ALL)").await.unwrap(),
        json!([])
    );
}

#[test]
fn rules_that_cannot_work_get_a_warning() {
    let containers = [
        ContainerSpec::standard("eventC"),
        ContainerSpec::new("plainC", ["key"]),
    ];

    for (fields, warning) in [
        ("RESOURCES: evntC", "did you mean `eventC`?"),
        ("CONDITION: otherC | any()", "unknown container `otherC`"),
        (
            "RESOURCES: plainC SCOPE: label(a)",
            "has no coordinator `label`",
        ),
        (
            "SUBJECTS: [localAccess: delegation, userId: eva]",
            "no issuer",
        ),
        ("SCOPE: key(a) and key(b)", "always empty"),
        (
            "CONDITION: eventC | any() and not eventC | any()",
            "never true",
        ),
        (
            "RESOURCES: eventC EFFECT: PERMIT RULE s",
            "`s` decides all that it would",
        ),
    ] {
        let warnings = parse(&format!("RULE r {fields} EFFECT: DENY")).warnings(&containers);
        assert!(
            matches!(&warnings[..], [only] if only.contains(warning)),
            "{warnings:?}"
        );
    }

    let sound = "RULE r CONDITION: eventC | key(a) and eventC | key(b) SCOPE: key(a) or key(b) EFFECT: PERMIT";
    assert_eq!(parse(sound).warnings(&containers), [""; 0]);
}
