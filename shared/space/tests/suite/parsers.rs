//! Seeded mutations of valid text: none may panic, and what parses must print as itself.

use fastrand::Rng;
use space::{Policy, Query};

const QUERIES: &[&str] = &[
    "type(Event) | query(priority > 5) | fifo(3)",
    r#"query(not (a.b = "x\n" or @seq >= 1e3) and t contains $p, order by n desc, @key, limit 2, 1)"#,
    "linda({a: [*, 'b', -1.5, null], c: $d}, ALL) | label('a b', 2) | key(k) | rank(1, x)",
];
const POLICIES: &[&str] = &[
    "COMBINE: FIRST-APPLICABLE RULE a SUBJECTS: [role: x, DA.y: 'z'], [u: 1] RESOURCES: c, d
     ACTIONS: read, take CONDITION: ¬ c | key(k) ∧ (d any() ∨ e | fifo(2)) # note
     SCOPE: (label($u) ∪ query(n < 3))ᶜ ∩ type(T) EFFECT: PERMIT RULE b SCOPE: * EFFECT: DENY",
];
const WORDS: &str = r#"( ) [ ] { } , : | " ' \ $ # * - . @ ∪ ᶜ 0 1e999 -0 not and or ALL RULE limit order
                       by desc asc EFFECT SCOPE any() "" "-" "limit" "@seq" "order" "desc" 99999999999999999999"#;

fn mutants(seeds: &[&str]) -> impl Iterator<Item = String> {
    let mut rng = Rng::with_seed(1);
    let words = WORDS.split_whitespace().collect::<Vec<_>>();
    (0..20_000).map(move |_| {
        let mut text = rng.choice(seeds).unwrap().to_string();
        for _ in 0..rng.u8(1..3) {
            let start = text.floor_char_boundary(rng.usize(..=text.len()));
            let end = text.ceil_char_boundary(start + rng.usize(..6));
            let replacement = if rng.bool() {
                rng.choice(&words).unwrap()
            } else {
                ""
            };
            text.replace_range(start..end, replacement);
        }

        text
    })
}

#[test]
fn a_query_prints_as_itself() {
    let queries: Vec<Query> = mutants(QUERIES)
        .filter_map(|text| text.parse().ok())
        .collect();
    for query in &queries {
        assert_eq!(query.to_string().parse().as_ref(), Ok(query));
    }
    assert!(queries.len() > 1000);
}

#[test]
fn a_policy_prints_as_itself() {
    let policies: Vec<Policy> = mutants(POLICIES)
        .filter_map(|text| Policy::parse("mutant", &text).ok())
        .collect();
    for policy in &policies {
        assert_eq!(
            Policy::parse("printed", &policy.to_string()).as_ref(),
            Ok(policy)
        );
        policy.warnings(&[]);
    }
    assert!(policies.len() > 1000);
}

#[test]
fn deep_and_long_input_is_refused_without_exhausting_the_stack() {
    for query in [
        format!("query({})", "(".repeat(50_000)),
        format!("linda({})", "[".repeat(50_000)),
        "any() | ".repeat(33) + "any()",
        format!("key({})", "k".repeat(70_000)),
    ] {
        assert!(query.parse::<Query>().is_err());
    }

    assert!(
        Policy::parse(
            "deep",
            &format!("RULE r SCOPE: {}", "not (".repeat(100_000))
        )
        .is_err()
    );
}

#[test]
fn a_number_stays_the_same_however_often_it_is_printed_and_parsed() {
    let query: Query = format!("query(n = {})", "2".repeat(53)).parse().unwrap();
    assert_eq!(query.to_string().parse(), Ok(query));
}

#[test]
fn a_container_named_like_the_empty_condition_prints_as_itself() {
    let policy = Policy::parse("test", "RULE r CONDITION: '-' | any() EFFECT: DENY").unwrap();
    assert_eq!(Policy::parse("printed", &policy.to_string()), Ok(policy));
}
