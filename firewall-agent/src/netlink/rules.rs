//! Other programs' chains, as the kernel runs them.
//!
//! `nft` would not do for this: it shows nothing of what iptables' extensions test, it takes seconds
//! beside a large set, and an old one can crash on what a newer one has loaded.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use super::nf_tables::{GET_TABLE, SUBSYSTEM, TABLE_NAME, in_table, is_ours};
use super::{Attributes, DUMP, Netlink, attribute};

const GET_CHAIN: u16 = SUBSYSTEM | 4;
const GET_RULE: u16 = SUBSYSTEM | 7;
const GET_ELEMENTS: u16 = SUBSYSTEM | 13;

/// Of all tables together. Each takes about a kilobyte.
const MAX_RULES: usize = 20_000;
const MAX_ELEMENTS: usize = 2_000;

/// A family's number, and a table's name.
type Table = (u8, String);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Chain {
    pub(crate) family: u8,
    pub(crate) table: String,
    pub(crate) name: String,
    /// The kernel's number for its hook, if it has one.
    pub(crate) hook: Option<u32>,
    pub(crate) drops_by_default: bool,
    pub(crate) rules: Vec<Vec<Expression>>,
    /// There was no room for all of its table's rules.
    pub(crate) is_partial: bool,
}

/// One instruction of a rule. Registers are given as offsets in bytes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expression {
    Load {
        register: usize,
        source: Source,
    },
    Bitwise {
        from: usize,
        to: usize,
        mask: Vec<u8>,
        xor: Vec<u8>,
    },
    /// `operator` is, from 0: `==`, `!=`, `<`, `<=`, `>`, `>=`.
    Compare {
        register: usize,
        operator: u32,
        value: Vec<u8>,
    },
    Range {
        register: usize,
        negated: bool,
        first: Vec<u8>,
        last: Vec<u8>,
    },
    /// A set with too many elements to read has `None`.
    Lookup {
        register: usize,
        negated: bool,
        elements: Option<Arc<[Element]>>,
    },
    Verdict(Verdict),
    /// A DNAT, with the registers of its address and port.
    Dnat {
        address: Option<usize>,
        port: Option<usize>,
    },
    /// Any other translation, or a use of the connection's mark.
    NeedsTracking,
    /// An extension of iptables, with its C structure.
    Match {
        name: String,
        revision: u32,
        info: Vec<u8>,
    },
    Target {
        name: String,
        revision: u32,
        info: Vec<u8>,
    },
    /// It may end the rule, and may write to any register.
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Constant(Vec<u8>),
    /// `base` is 1 for the network header, and 2 for the transport header.
    Payload {
        base: u32,
        offset: usize,
        length: usize,
    },
    Meta(u32),
    ConnectionState,
    DestinationType,
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Verdict {
    Accept,
    Drop,
    Continue,
    Return,
    Jump(String),
    Goto(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Element {
    pub(crate) key: Vec<u8>,
    /// The key is the first after a range.
    pub(crate) ends_range: bool,
    pub(crate) verdict: Option<Verdict>,
}

/// The chains of each other table that is awake and has a chain on a hook.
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

/// Each table with its chains, which have no rules yet.
fn tables() -> io::Result<Vec<(Table, Vec<Chain>)>> {
    const FLAGS: u16 = 2;
    const DORMANT: u32 = 1;

    let mut netlink = Netlink::netfilter()?;
    let mut tables: Vec<(Table, Vec<Chain>)> = Vec::new();
    netlink.request(GET_TABLE, DUMP, &[0; 4], |_, body| {
        let flags = Attributes::of_netfilter(body).number(FLAGS).unwrap_or(0);
        let table = table_of(body).filter(|_| !is_ours(body) && flags & DORMANT == 0);
        tables.extend(table.map(|table| (table, Vec::new())));
    })?;

    if tables.is_empty() {
        return Ok(tables);
    }

    netlink.request(GET_CHAIN, DUMP, &[0; 4], |_, body| {
        let table = table_of(body);
        if let Some((_, chains)) = tables
            .iter_mut()
            .find(|(known, _)| Some(known) == table.as_ref())
        {
            chains.extend(parse_chain(body));
        }
    })?;

    Ok(tables)
}

fn table_of(body: &[u8]) -> Option<Table> {
    Some((
        *body.first()?,
        Attributes::of_netfilter(body).text(TABLE_NAME)?.to_owned(),
    ))
}

fn parse_chain(body: &[u8]) -> Option<Chain> {
    const NAME: u16 = 3;
    const HOOK: u16 = 4;
    const POLICY: u16 = 5;

    let (family, table) = table_of(body)?;
    let chain = Attributes::of_netfilter(body);

    Some(Chain {
        family,
        table,
        name: chain.text(NAME)?.to_owned(),
        hook: chain.get(HOOK).and_then(|hook| hook.number(1)),
        drops_by_default: chain.number(POLICY) == Some(0),
        rules: Vec::new(),
        is_partial: false,
    })
}

fn request_in((family, table): &Table) -> Vec<u8> {
    in_table(*family, table)
}

fn read_rules(table: &Table, chains: &mut [Chain], rule_budget: &mut usize) -> io::Result<()> {
    const CHAIN: u16 = 2;
    const EXPRESSIONS: u16 = 4;

    let mut listed = Vec::new();
    let is_whole = Netlink::netfilter()?.dump_while(GET_RULE, &request_in(table), |body| {
        listed.push(body.to_vec());
        listed.len() <= *rule_budget
    })?;

    if !is_whole {
        chains.iter_mut().for_each(|chain| chain.is_partial = true);
        return Ok(());
    }

    *rule_budget -= listed.len();

    let indices: HashMap<String, usize> = chains
        .iter()
        .enumerate()
        .map(|(index, chain)| (chain.name.clone(), index))
        .collect();

    let mut sets = Sets {
        table,
        known: HashMap::new(),
    };

    for body in &listed {
        let rule = Attributes::of_netfilter(body);
        let Some(&index) = rule.text(CHAIN).and_then(|name| indices.get(name)) else {
            continue;
        };

        let expressions = rule
            .get(EXPRESSIONS)
            .into_iter()
            .flat_map(Attributes::values);

        chains[index].rules.push(
            expressions
                .filter_map(|one| expression(one, &mut sets))
                .collect(),
        );
    }

    Ok(())
}

/// None for one that has no bearing on a packet's way.
fn expression(listed: Attributes<'_>, sets: &mut Sets<'_>) -> Option<Expression> {
    const NAMED_COUNTER: u32 = 1;
    const CONNECTION_MARK: u32 = 3;

    let name = listed.text(1)?;
    let data = listed.get(2).unwrap_or(Attributes(&[]));
    match name {
        "counter" | "log" | "notrack" | "last" | "flow_offload" => None,
        "objref" if data.number(1) == Some(NAMED_COUNTER) => None,
        "ct" if data.number(2) == Some(CONNECTION_MARK) && data.number(1).is_none() => {
            Some(Expression::NeedsTracking)
        }
        // Without a register to load, these change the packet.
        "meta" | "ct" | "payload" if data.number(1).is_none() => None,
        _ => Some(parse_known(name, data, sets).unwrap_or(Expression::Unknown)),
    }
}

/// The numbers are the attributes of each expression in the kernel's `nf_tables.h`.
fn parse_known(name: &str, data: Attributes<'_>, sets: &mut Sets<'_>) -> Option<Expression> {
    const ADDRESS_TYPE: u32 = 3;
    const OF_THE_DESTINATION: u32 = 2;
    const DESTINATION_NAT: u32 = 1;

    let register = |kind: u16| offset(data.number(kind)?);
    let value = |kind: u16| Some(data.get(kind)?.get(1)?.0.to_vec());
    let size = |kind: u16| usize::try_from(data.number(kind)?).ok();

    let load = |source| {
        Some(Expression::Load {
            register: register(1)?,
            source,
        })
    };

    let extension = || {
        Some((
            data.text(1)?.to_owned(),
            data.number(2)?,
            data.get(3)?.0.to_vec(),
        ))
    };

    match name {
        "immediate" if data.number(1)? == 0 => verdict(data.get(2)?).map(Expression::Verdict),
        "immediate" => load(Source::Constant(value(2)?)),
        "payload" => load(Source::Payload {
            base: data.number(2)?,
            offset: size(3)?,
            length: size(4)?,
        }),
        "meta" => load(Source::Meta(data.number(2)?)),
        "ct" if data.number(2)? == 0 => load(Source::ConnectionState),
        "fib" if data.number(2)? == ADDRESS_TYPE && data.number(3)? & OF_THE_DESTINATION != 0 => {
            load(Source::DestinationType)
        }
        "ct" | "fib" => load(Source::Unknown),
        "bitwise" => Some(Expression::Bitwise {
            from: register(1)?,
            to: register(2)?,
            mask: value(4)?,
            xor: value(5)?,
        }),
        "cmp" => Some(Expression::Compare {
            register: register(1)?,
            operator: data.number(2)?,
            value: value(3)?,
        }),
        "range" => Some(Expression::Range {
            register: register(1)?,
            negated: data.number(2)? == 1,
            first: value(3)?,
            last: value(4)?,
        }),
        // A map of anything but verdicts writes to a register.
        "lookup" if data.number(3).is_none_or(|to| to == 0) => Some(Expression::Lookup {
            register: register(2)?,
            negated: data.number(5).is_some_and(|flags| flags & 1 != 0),
            elements: sets.elements(data.text(1)?),
        }),
        "reject" => Some(Expression::Verdict(Verdict::Drop)),
        "queue" => Some(Expression::Verdict(Verdict::Accept)),
        "nat" if data.number(1)? == DESTINATION_NAT => Some(Expression::Dnat {
            address: register(3),
            port: register(5),
        }),
        "nat" | "masq" | "redir" => Some(Expression::NeedsTracking),
        "match" => extension().map(|(name, revision, info)| Expression::Match {
            name,
            revision,
            info,
        }),
        "target" => extension().map(|(name, revision, info)| Expression::Target {
            name,
            revision,
            info,
        }),
        _ => None,
    }
}

/// The kernel numbers the same registers twice: from 1 as four of 16 bytes, and from 8 as words.
fn offset(register: u32) -> Option<usize> {
    match usize::try_from(register).ok()? {
        wide @ 1..=4 => Some(16 * (wide - 1)),
        word @ 8..=23 => Some(4 * (word - 8)),
        _ => None,
    }
}

fn verdict(data: Attributes<'_>) -> Option<Verdict> {
    let verdict = data.get(2)?;
    let chain = || verdict.text(2).map(str::to_owned);

    match verdict.number(1)?.cast_signed() {
        0 => Some(Verdict::Drop),
        -1 | -2 => Some(Verdict::Continue),
        -3 => chain().map(Verdict::Jump),
        -4 => chain().map(Verdict::Goto),
        -5 => Some(Verdict::Return),
        _ => Some(Verdict::Accept),
    }
}

/// The sets of one table, each read once.
struct Sets<'a> {
    table: &'a Table,
    known: HashMap<String, Option<Arc<[Element]>>>,
}

impl Sets<'_> {
    fn elements(&mut self, name: &str) -> Option<Arc<[Element]>> {
        let read = || read_elements(self.table, name).map(Arc::from);

        self.known
            .entry(name.to_owned())
            .or_insert_with(read)
            .clone()
    }
}

/// In the order of their keys. None if they are too many, or are ranges of several fields.
fn read_elements(table: &Table, set: &str) -> Option<Vec<Element>> {
    const SET: u16 = 2;
    const ELEMENTS: u16 = 3;

    let request = [
        request_in(table),
        attribute(SET, format!("{set}\0").as_bytes()),
    ]
    .concat();

    let mut elements = Vec::new();
    let is_whole = Netlink::netfilter()
        .ok()?
        .dump_while(GET_ELEMENTS, &request, |body| {
            let listed = Attributes::of_netfilter(body).get(ELEMENTS);
            elements.extend(listed.into_iter().flat_map(Attributes::values).map(element));
            elements.len() <= MAX_ELEMENTS
        });

    let elements: Option<Vec<Element>> = elements.into_iter().collect();
    let mut elements = elements.filter(|_| is_whole.unwrap_or(false))?;
    elements.sort_by(|a, b| (&a.key, !a.ends_range).cmp(&(&b.key, !b.ends_range)));
    Some(elements)
}

fn element(listed: Attributes<'_>) -> Option<Element> {
    const KEY: u16 = 1;
    const DATA: u16 = 2;
    const FLAGS: u16 = 3;
    const LAST_KEY: u16 = 10;

    listed.get(LAST_KEY).is_none().then_some(Element {
        key: listed.get(KEY)?.get(1)?.0.to_vec(),
        ends_range: listed.number(FLAGS).is_some_and(|flags| flags & 1 != 0),
        verdict: listed.get(DATA).and_then(verdict),
    })
}
