//! A query that parses prints as itself, and runs.
#![no_main]

use space::{Query, Timeout};

libfuzzer_sys::fuzz_target!(|source: &str| {
    let Ok(query) = source.parse::<Query>() else {
        return;
    };
    assert_eq!(query.to_string().parse().as_ref(), Ok(&query));

    fuzz::with_space(async |space| {
        let handle = space.system().with_context("p", "1");
        handle.take("c", &query, Timeout::ZERO).await.ok();
    });
});
