//! Aspects, added and removed while the space runs.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};
use space::ErrorKind::{Conflict, Invalid, Unauthenticated};
use space::{
    Aspect, Change, ContainerSpec, Entries, Error, Operation, OperationKind, Result, Space,
    TokenKey,
};

use crate::support::*;

/// Labels entries with their writer, refuses the type `Bad`, vetoes takes, and records commits.
#[derive(Clone, Default)]
struct TestAspect(Arc<Mutex<Vec<Value>>>);

impl Aspect for TestAspect {
    fn before(&self, _: &Space, operation: &mut Operation) -> Result<()> {
        let writer = operation.context().principal();
        for entry in &mut operation.entries {
            if entry.type_name == "Bad" {
                return Err(Error::invalid("bad"));
            }
            entry.labels = writer.values("userId").to_vec();
        }

        Ok(())
    }

    fn after(&self, _: &Space, operation: &Operation, outcome: &mut Result<Entries>) {
        if operation.kind == OperationKind::Take {
            *outcome = Err(Error::new(Conflict, "vetoed"));
        }
    }

    fn committed(&self, _: &Space, change: &Change) {
        self.0.lock().push(json!([
            values(change.removed.clone()),
            values(change.added.clone())
        ]));
    }
}

#[tokio::test]
async fn an_aspect_acts_before_the_rules_and_before_the_commit() {
    let server = Server::start(
        &[],
        "RULE r RESOURCES: c SCOPE: label($userId) EFFECT: PERMIT",
    )
    .await;

    server
        .space
        .ensure_container(ContainerSpec::standard("c").packed())
        .await
        .unwrap();

    let eva = server.user("[userId: eva]").await;
    let aspect = TestAspect::default();
    let id = server.space.add_aspect(aspect.clone());
    let old = json!({ "n": 1 });
    let new = json!({ "n": 2 });

    for value in [&old, &new] {
        eva.put("c", [item(value.clone()).with_key("k").with_label("max")])
            .await
            .unwrap();
    }

    assert_eq!(
        kind(write(&eva, "c", space::Entry::new("Bad", json!(0))).await),
        Invalid
    );
    assert_eq!(kind(take(&eva, "c", "any(1)").await), Conflict);

    server.space.remove_aspect(id);
    assert_eq!(take(&eva, "c", "any(1)").await.unwrap(), json!([new]));
    assert_eq!(
        *aspect.0.lock(),
        [json!([[], [old]]), json!([[old], [new]])]
    );
}

#[tokio::test]
async fn removing_an_authentication_aspect_ends_the_sessions_that_it_admitted() {
    let space = space_with(&["c"], PERMIT_ALL).await;
    let key = TokenKey::new(&TokenKey::generate().unwrap()).unwrap();
    let token = key
        .issue(&"[userId: eva]".parse().unwrap(), "", LONG)
        .unwrap();
    let id = space.add_aspect(key);
    let server = Server::serving(space);

    let link = server
        .dialer()
        .connect(&server.address, Some(&token))
        .await
        .unwrap();

    server.space.remove_aspect(id);
    assert_eq!(link.closed().await.kind(), Unauthenticated);
}
