//! Reads other programs' chains, as the kernel runs them.
//!
//! `nft` would not do for this: it shows nothing of what iptables' extensions match, it takes
//! seconds beside a large set, and an old one can crash on what a newer one has loaded.

mod model;
mod parse;
mod sets;

use std::collections::HashMap;
use std::io;

pub(crate) use self::model::{Chain, Element, Expression, Extension, Source, TableId, Verdict};
use self::sets::Sets;
use super::nf_tables::{GET_TABLE, SUBSYSTEM, TABLE_NAME, in_table, is_dormant, is_ours};
use super::{Attributes, DUMP, Netlink};

const GET_CHAIN: u16 = SUBSYSTEM | 4;
const GET_RULE: u16 = SUBSYSTEM | 7;

/// The most rules that are read, of all tables together. Each takes about a kilobyte.
const MAX_RULES: usize = 20_000;

/// The chains of each other table that is not dormant and has a chain on a hook.
pub(crate) fn foreign() -> io::Result<Vec<Chain>> {
    let mut chains = Vec::new();
    let mut rule_budget = MAX_RULES;
    for (table, mut own) in tables()? {
        if own.iter().any(|chain| chain.hook.is_some()) {
            read_rules(&table, &mut own, &mut rule_budget)?;
            chains.extend(own);
        }
    }

    Ok(chains)
}

/// Each other table with its chains, which have no rules yet.
fn tables() -> io::Result<Vec<(TableId, Vec<Chain>)>> {
    let mut netlink = Netlink::netfilter()?;
    let mut tables: Vec<(TableId, Vec<Chain>)> = Vec::new();
    netlink.request(GET_TABLE, DUMP, &[0; 4], |_, body| {
        if !is_ours(body)
            && !is_dormant(Attributes::of_netfilter(body))
            && let Some(table) = table_of(body)
        {
            tables.push((table, Vec::new()));
        }
    })?;

    if tables.is_empty() {
        return Ok(tables);
    }

    netlink.request(GET_CHAIN, DUMP, &[0; 4], |_, body| {
        if let Some(chain) = parse_chain(body)
            && let Some((_, chains)) = tables.iter_mut().find(|(table, _)| *table == chain.table)
        {
            chains.push(chain);
        }
    })?;

    Ok(tables)
}

fn table_of(body: &[u8]) -> Option<TableId> {
    Some(TableId {
        family: *body.first()?,
        name: Attributes::of_netfilter(body).text(TABLE_NAME)?.to_owned(),
    })
}

fn parse_chain(body: &[u8]) -> Option<Chain> {
    const NAME: u16 = 3;
    const HOOK: u16 = 4;
    const POLICY: u16 = 5;

    let chain = Attributes::of_netfilter(body);

    Some(Chain {
        table: table_of(body)?,
        name: chain.text(NAME)?.to_owned(),
        hook: chain.get(HOOK).and_then(|hook| hook.number(1)),
        drops_by_default: chain.number(POLICY) == Some(0),
        rules: Vec::new(),
        is_partial: false,
    })
}

/// Fills in the chains' rules. If they are more than the budget, marks the chains as partial
/// instead.
fn read_rules(table: &TableId, chains: &mut [Chain], rule_budget: &mut usize) -> io::Result<()> {
    const CHAIN: u16 = 2;
    const EXPRESSIONS: u16 = 4;

    let request = in_table(table.family, &table.name);
    let mut listed = Vec::new();
    let is_whole = Netlink::netfilter()?.dump_while(GET_RULE, &request, |body| {
        listed.push(body.to_vec());
        listed.len() <= *rule_budget
    })?;

    if !is_whole {
        for chain in chains {
            chain.is_partial = true;
        }
        return Ok(());
    }

    *rule_budget -= listed.len();

    let indices: HashMap<String, usize> = chains
        .iter()
        .enumerate()
        .map(|(index, chain)| (chain.name.clone(), index))
        .collect();

    let mut sets = Sets::of(table);

    for body in &listed {
        let rule = Attributes::of_netfilter(body);
        let Some(&index) = rule.text(CHAIN).and_then(|name| indices.get(name)) else {
            continue;
        };

        let expressions = rule
            .get(EXPRESSIONS)
            .into_iter()
            .flat_map(Attributes::values)
            .filter_map(|expression| parse::expression(expression, &mut sets));
        chains[index].rules.push(expressions.collect());
    }

    Ok(())
}
