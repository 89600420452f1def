//! A policy that parses prints as itself, is stored as itself, and decides as it explains.
#![no_main]

use space::{Action, Effect, Entry, Policy, Question, Timeout};

libfuzzer_sys::fuzz_target!(|source: &str| check(source));

fn check(source: &str) {
    let policy = match Policy::parse("fuzz", source) {
        Ok(policy) => policy,
        Err(error) => {
            // Printing the error must not panic either.
            drop(error.to_string());
            return;
        }
    };

    assert_eq!(
        Policy::parse("printed", &policy.to_string()).as_ref(),
        Ok(&policy)
    );

    fuzz::with_space(async |space| {
        let system = space.system();
        policy.warnings(&system.containers().await.unwrap());

        if let Err(error) = system.load_policy(&policy).await {
            assert!(error.to_string().contains("1024 bytes"), "{error}");
            return;
        }
        assert_eq!(system.policy().await.unwrap(), policy);

        let subject = "[localAccess: delegation, trustedNode: true, DA.role: x]"
            .parse()
            .unwrap();
        let entry = Entry::new("T", 1.into());
        let mut question = Question::new(subject, Action::Write, "c");
        question.entry = Some(entry.clone());
        let permitted = system.explain(&question).await.unwrap().decision == Some(Effect::Permit);

        let user = system.on_behalf_of(&"[role: x]".parse().unwrap());
        let written = user.write("c", [entry], Timeout::ZERO).await;

        // The explained entry and the written one differ in `@seq`, so a rule on it may disagree.
        assert!(written.is_ok() == permitted || source.to_lowercase().contains("@seq"));
    });
}
