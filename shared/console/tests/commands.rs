//! The shared subcommands, from their arguments to what they do to a space.
#![cfg(test)]

use std::fs;

use clap::Parser;
use console::{Output, PolicyCheck, PolicyCommand, Reported, SpaceCommand};
use serde_json::json;
use space::{ContainerSpec, ErrorKind, Handle, Query, Space, Timeout};

#[derive(Parser)]
enum Command {
    #[command(subcommand)]
    Policy(PolicyCommand),
    #[command(subcommand)]
    Space(SpaceCommand),
    Check(PolicyCheck),
}

async fn run(space: &Handle, line: &str) -> anyhow::Result<()> {
    let output = Output { json: false };
    match Command::try_parse_from(["program"].into_iter().chain(line.split(' ')))? {
        Command::Policy(command) => command.run(space, output).await,
        Command::Space(command) => command.run(space, output).await,
        Command::Check(check) => check.run(&[ContainerSpec::standard("c")], output).await,
    }
}

async fn system() -> Handle {
    let system = Space::builder().open().unwrap().system();
    system
        .create_container(ContainerSpec::standard("c"))
        .await
        .unwrap();
    system
}

fn kind(outcome: anyhow::Result<()>) -> ErrorKind {
    outcome
        .unwrap_err()
        .downcast::<space::Error>()
        .unwrap()
        .kind()
}

#[tokio::test]
async fn entries_are_written_and_taken() {
    let space = system().await;
    run(
        &space,
        "space write c --type T --key k --label a --label b -5",
    )
    .await
    .unwrap();

    let stored = space
        .read("c", &Query::key("k"), Timeout::ZERO)
        .await
        .unwrap()
        .remove(0);

    assert_eq!(
        (&stored.value, stored.labels.join(" ")),
        (&json!(-5), "a b".to_owned())
    );
    assert!(run(&space, "space write c --type T {oops").await.is_err());

    assert!(
        run(&space, "space read c any() --context x")
            .await
            .unwrap_err()
            .is::<clap::Error>()
    );

    assert_eq!(
        kind(run(&space, "space read c label(").await),
        ErrorKind::Invalid
    );

    run(&space, "space read c key(k)").await.unwrap();
    run(&space, "space take c label($x,1) --context x=b")
        .await
        .unwrap();

    assert_eq!(
        kind(run(&space, "space take c any(1) --timeout 10ms").await),
        ErrorKind::TooFew
    );
}

#[tokio::test]
async fn a_policy_is_checked_against_the_cases_beside_it_and_loaded() {
    let space = system().await;
    let folder = tempfile::tempdir().unwrap();
    let policy = folder.path().join("a.policy");
    let cases = folder.path().join("a.cases.toml");
    let rules = "\u{feff}RULE own RESOURCES: c, typoC\r\nSCOPE: label($userId) EFFECT: PERMIT";
    fs::write(&policy, rules).unwrap();

    let check = format!("check {}", policy.display());
    run(&space, &check).await.unwrap();
    assert!(
        run(&space, &format!("{check} --strict"))
            .await
            .unwrap_err()
            .is::<Reported>()
    );

    for (label, passes) in [("eva", true), ("max", false)] {
        let case = format!(
            "[[case]]\nname = 'own'\nsubject = '[userId: eva]'\naction = 'read'\ncontainer = 'c'
             entry.labels = ['{label}']\nexpect = 'permit'"
        );
        fs::write(&cases, case).unwrap();
        assert_eq!(run(&space, &check).await.is_ok(), passes);
    }

    run(&space, &format!("policy load {}", policy.display()))
        .await
        .unwrap();
    run(&space, "policy explain [userId:eva] read c --label eva")
        .await
        .unwrap();

    assert_eq!(
        kind(run(&space, "policy remove own other").await),
        ErrorKind::NotFound
    );
    assert_eq!(space.policy().await.unwrap().rules().len(), 1);

    run(&space, "policy remove own").await.unwrap();
    assert_eq!(space.policy().await.unwrap().rules(), []);
}
