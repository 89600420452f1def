//! The coordinators of the paper's Table 1, and one from outside the crate.

use serde_json::{Value, json};
use space::ErrorKind::{Busy, Conflict, Invalid, NotFound, TooFew};
use space::{ContainerSpec, Coordinator, Entry, EntryId, Policy, Query, Space, Timeout};

use crate::support::*;

#[tokio::test]
async fn the_paper_s_chain_gives_the_first_three_urgent_events() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let eva = server.user("[userId: eva]").await;
    let event = |name, priority: u8| Entry::new(name, json!({ "priority": priority }));

    let events = [
        ("Event", 9),
        ("Other", 8),
        ("Event", 5),
        ("Event", 6),
        ("Event", 8),
        ("Event", 7),
    ];

    eva.write(
        "c",
        events.map(|(name, priority)| event(name, priority)),
        LONG,
    )
    .await
    .unwrap();

    let chain = "type(Event) | query(priority > 5) | fifo(3)";
    let expected = json!([{ "priority": 9 }, { "priority": 6 }, { "priority": 8 }]);
    assert_eq!(take(&eva, "c", chain).await.unwrap(), expected);
    assert_eq!(kind(take(&eva, "c", chain).await), TooFew);

    assert_eq!(
        read(&eva, "c", "any(ALL)")
            .await
            .unwrap()
            .as_array()
            .unwrap()
            .len(),
        3
    );
}

#[tokio::test]
async fn each_coordinator_follows_its_law_whether_or_not_entries_are_packed() {
    let entries = [
        Entry::new(
            "A",
            json!({ "n": 2, "at": { "city": "Wien" }, "tags": ["x"] }),
        )
        .with_key("k"),
        Entry::new("B", json!({ "n": 1.5, "text": "a\tb\nc" }))
            .with_label("l")
            .with_label("m"),
        Entry::new("A", json!({ "n": "2", "odd\tname": true })).with_label("l"),
        Entry::new("T", json!(["job", 7])),
    ];

    for spec in [
        ContainerSpec::standard("c"),
        ContainerSpec::standard("c").packed(),
    ] {
        let space = space_with(&[], "").await.system();
        space.create_container(spec).await.unwrap();

        space
            .write("c", entries.clone(), Timeout::ZERO)
            .await
            .unwrap();

        let last = space
            .read("c", &Query::of_type("T"), Timeout::ZERO)
            .await
            .unwrap()[0]
            .seq;

        for (text, places) in [
            ("any(ALL)", &[0, 1, 2, 3][..]),
            ("any(0)", &[]),
            ("fifo(2)", &[0, 1]),
            ("key(k)", &[0]),
            ("key(none, ALL)", &[]),
            ("label(l)", &[1, 2]),
            ("label(l) | label(m, 1)", &[1]),
            ("type(A, 1)", &[0]),
            ("linda([job, *])", &[3]),
            ("linda([job])", &[]),
            ("linda({at: {city: Wien}})", &[0]),
            ("query(n = 2)", &[0]),
            ("query(n = '2')", &[2]),
            ("query(n != 2)", &[1, 2, 3]),
            ("query(n ≥ 1.5 and not n > 1.5)", &[1]),
            ("query(at.city = Wien or 1 = 7)", &[0, 3]),
            ("query(tags contains x)", &[0]),
            (r#"query(text = "a\tb\nc" or "odd\tname" = true)"#, &[1, 2]),
            ("query(@type = A, order by @key)", &[2, 0]),
            ("query(order by n desc, limit 3)", &[2, 0, 1]),
            ("query(order by n desc) | fifo(1)", &[0]),
            ("label(l) | query(order by @seq desc, limit 9)", &[2, 1]),
            (
                &format!("query(@seq < {last}, order by @seq desc, limit 2)"),
                &[2, 1],
            ),
            (&format!("query(@seq >= {last} and @seq < 5)"), &[]),
            (&format!("fifo(1) | query(@seq >= {last})"), &[]),
        ] {
            let expected: Value = places
                .iter()
                .map(|&place| entries[place].value.clone())
                .collect();
            assert_eq!(read(&space, "c", text).await.unwrap(), expected, "{text}");
        }

        for text in [
            "key(none)",
            "any(5)",
            "label(l, 3) | any(ALL)",
            "query(limit 1, 2)",
        ] {
            assert_eq!(kind(read(&space, "c", text).await), TooFew, "{text}");
        }
    }
}

#[tokio::test]
async fn containers_have_only_the_coordinators_that_they_were_given() {
    let space = space_with(&[], "").await.system();
    space
        .create_container(ContainerSpec::new("c", ["key"]))
        .await
        .unwrap();

    assert_eq!(
        space.look_up("space:///c").await.unwrap().coordinators,
        ["key"]
    );

    write(&space, "c", item(1).with_key("k")).await.unwrap();
    assert_eq!(
        kind(write(&space, "c", item(2).with_key("k")).await),
        Conflict
    );
    assert_eq!(kind(read(&space, "c", "fifo(1)").await), Invalid);

    assert_eq!(
        kind(space.create_container(ContainerSpec::standard("c")).await),
        Conflict
    );

    for spec in [
        ContainerSpec::standard("a/b"),
        ContainerSpec::new("d", ["unknown"]),
    ] {
        assert_eq!(kind(space.create_container(spec).await), Invalid);
    }

    let waiting = blocked_take(&space, "c", "key(other)").await;
    space.delete_container("c").await.unwrap();
    assert_eq!(kind(waiting.await.unwrap()), NotFound);
}

#[tokio::test]
async fn a_full_container_blocks_writers_but_for_one_that_makes_room() {
    let space = space_with(&[], "").await.system();
    space
        .create_container(ContainerSpec::standard("c").bounded(1))
        .await
        .unwrap();
    write(&space, "c", item(1).with_key("k")).await.unwrap();
    space.put("c", [item(2).with_key("k")]).await.unwrap();

    let transaction = space.begin(LONG).await.unwrap();
    take(&space.within(&transaction), "c", "any(1)")
        .await
        .unwrap();
    assert_eq!(kind(write(&space, "c", item(0)).await), Busy);

    write(&space.within(&transaction), "c", item(3))
        .await
        .unwrap();
    assert_eq!(
        kind(write(&space.within(&transaction), "c", item(0)).await),
        Busy
    );

    transaction.commit().await.unwrap();

    let (written, taken) = tokio::join!(
        space.write("c", [item(4)], LONG),
        take(&space, "c", "any(1)")
    );
    assert_eq!(written.and(taken).unwrap(), json!([3]));
    assert_eq!(read(&space, "c", "any(ALL)").await.unwrap(), json!([4]));
}

/// `rank(n)`: the n entries whose coordination data is highest.
#[derive(Default)]
struct Rank(Vec<(u64, EntryId)>);

impl Coordinator for Rank {
    fn register(&mut self, id: EntryId, entry: &Entry) -> Result<(), String> {
        let rank = entry
            .data
            .get("rank")
            .and_then(Value::as_u64)
            .ok_or("it has no rank")?;
        self.0.push((rank, id));
        self.0.sort();
        Ok(())
    }

    fn unregister(&mut self, id: EntryId, _: &Entry) {
        self.0.retain(|&(_, known)| known != id);
    }

    fn select(&self, arguments: &[Value], _: &[(EntryId, &Entry)]) -> Option<Vec<EntryId>> {
        // Careless on purpose: it answers from its own view, not from the input.
        let first = self
            .0
            .len()
            .checked_sub(arguments.first()?.as_u64()? as usize)?;
        Some(self.0[first..].iter().rev().map(|&(_, id)| id).collect())
    }
}

#[tokio::test]
async fn a_custom_coordinator_serves_queries_and_scopes() {
    let server = Server::serving(
        Space::builder()
            .coordinator("rank", Rank::default)
            .open()
            .unwrap(),
    );

    server
        .system
        .create_container(ContainerSpec::new("c", ["rank"]))
        .await
        .unwrap();

    for rank in [2, 9, 5] {
        let mut entry = item(rank);
        entry.data.insert("rank".to_owned(), rank.into());
        write(&server.system, "c", entry).await.unwrap();
    }

    assert_eq!(kind(write(&server.system, "c", item(0)).await), Invalid);

    let source = "RULE belowTheTop SCOPE: not rank(1) EFFECT: PERMIT";
    let policy = Policy::parse_extended("test", source, &["rank".to_owned()]).unwrap();
    server.system.load_policy(&policy).await.unwrap();

    let eva = server.user("[userId: eva]").await;
    assert_eq!(read(&eva, "c", "rank(3)").await.unwrap(), json!([5, 2]));
    assert_eq!(
        take(&server.system, "c", "rank(2)").await.unwrap(),
        json!([9, 5])
    );
    assert_eq!(kind(take(&server.system, "c", "rank(2)").await), TooFew);
}
