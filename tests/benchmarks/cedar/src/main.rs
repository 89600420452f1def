//! One access decision in the space and in Cedar, under a rule for each organisation.

#[path = "../../src/bin/bench-space/decisions.rs"]
mod decisions;
#[expect(dead_code)]
#[path = "../../src/measure.rs"]
mod measure;

use std::time::{Duration, Instant};

use cedar_policy::{Authorizer, Context, Decision, Entities, PolicySet, Request};
use serde_json::json;

type Fallible<T = ()> = Result<T, Box<dyn std::error::Error>>;

const TURNS: usize = 21;

struct Cedar {
    policies: PolicySet,
    entities: Entities,
    requests: Vec<(Request, bool)>,
}

impl Cedar {
    /// The organisation is in the policy's scope, which Cedar tests first and most cheaply.
    fn new(rules: usize) -> Fallible<Self> {
        let rule = |n| {
            format!(
                r#"permit(principal in Org::"org{n}",
                          action in [Action::"write", Action::"read", Action::"take"],
                          resource in Container::"configC")
                   when {{ principal.localAccess == "delegation" && principal.roles.contains("admin")
                           && resource.labels.contains("org{n}") }};"#
            )
        };

        let uid = |kind: &str, id: String| json!({ "type": kind, "id": id });
        let mut entities = Vec::new();
        let mut requests = Vec::new();
        for (asker, owner) in decisions::questions(rules) {
            entities.push(json!({
                "uid": uid("User", asker.to_string()),
                "attrs": { "localAccess": "delegation", "roles": ["admin"] },
                "parents": [uid("Org", format!("org{asker}"))],
            }));

            entities.push(json!({
                "uid": uid("Entry", asker.to_string()),
                "attrs": { "labels": [format!("org{owner}")] },
                "parents": [uid("Container", "configC".to_owned())],
            }));

            let user = format!(r#"User::"{asker}""#);
            let entry = format!(r#"Entry::"{asker}""#);
            let read = r#"Action::"read""#.parse()?;
            let request =
                Request::new(user.parse()?, read, entry.parse()?, Context::empty(), None)?;
            requests.push((request, asker == owner));
        }

        Ok(Self {
            policies: (0..rules).map(rule).collect::<String>().parse()?,
            entities: Entities::from_json_value(entities.into(), None)?,
            requests,
        })
    }

    fn time(&self, rounds: u32) -> Duration {
        let authorizer = Authorizer::new();
        let start = Instant::now();
        for _ in 0..rounds {
            for (request, permitted) in &self.requests {
                let response = authorizer.is_authorized(request, &self.policies, &self.entities);
                assert_eq!(response.decision() == Decision::Allow, *permitted);
            }
        }

        start.elapsed() / rounds / self.requests.len() as u32
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Fallible {
    for (rules, rounds, goal) in [(10, 100, "10 times faster"), (1000, 2, "500 times faster")] {
        let space = decisions::Workload::new(rules).await?;
        let cedar = Cedar::new(rules)?;
        let mut ours = Vec::new();
        let mut theirs = Vec::new();

        for _ in 0..TURNS {
            ours.push(space.time().await?);
            theirs.push(cedar.time(rounds));
        }

        let median = |mut times: Vec<Duration>| *times.select_nth_unstable(TURNS / 2).1;
        let work = format!("a decision at {rules} rules");
        measure::compare(&work, median(ours), "Cedar", median(theirs), goal);
    }

    Ok(())
}
