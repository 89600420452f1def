//! The commands that the agent gives `nft`, and the one place where they become JSON.
//!
//! The rules themselves come from the `ruleset` crate, already rendered.

use std::borrow::Cow;

use nftables::expr::{CT, Expression, NamedExpression};
use nftables::schema::{Chain, NfCmd, NfListObject, Rule, Table};
use nftables::stmt::{Match, Operator, Statement};
use nftables::types::NfFamily;
use ruleset::TABLE;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The input of one run of `nft`, which the kernel takes whole or not at all.
pub(crate) struct Batch<'a>(Cow<'a, str>);

/// The top level of nft's JSON.
#[derive(Serialize, Deserialize)]
struct Document<C> {
    #[serde(rename = "nftables")]
    commands: Vec<C>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Command {
    Typed(Box<NfCmd<'static>>),
    /// From the `ruleset` crate, which uses constructs that the `nftables` crate cannot read.
    Compiled(Value),
}

impl<'a> Batch<'a> {
    /// One of the batches of a [`ruleset::Steps`].
    pub(crate) fn compiled(json: &'a str) -> Self {
        Self(Cow::Borrowed(json))
    }

    /// Removes our table, whether or not it is there.
    pub(crate) fn remove_table() -> Self {
        Self::render(removal())
    }

    /// Adds our table with one rule, which turns connection tracking on. Its chain is on no hook,
    /// so no packet meets it.
    pub(crate) fn enable_tracking() -> Self {
        const CHAIN: &str = "tracking";

        let chain = Chain {
            family: NfFamily::INet,
            table: TABLE.into(),
            name: CHAIN.into(),
            ..Chain::default()
        };
        let rule = Rule {
            family: NfFamily::INet,
            table: TABLE.into(),
            chain: CHAIN.into(),
            expr: vec![ct_state_new()].into(),
            ..Rule::default()
        };

        Self::render([
            NfCmd::Add(our_table()),
            NfCmd::Add(NfListObject::Chain(chain)),
            NfCmd::Add(NfListObject::Rule(rule)),
        ])
    }

    /// The same commands after the table's removal. This is for a dry run, as a set that packets
    /// fill cannot be declared a second time.
    pub(crate) fn after_removing_table(&self) -> serde_json::Result<Self> {
        let own: Document<Value> = serde_json::from_str(self.json())?;
        let removal = removal().into_iter().map(Command::from);
        let own = own.commands.into_iter().map(Command::Compiled);

        Ok(Self::render(removal.chain(own)))
    }

    /// Whether all that it does is to add our table, which wakes a dormant one.
    pub(crate) fn only_adds_table(&self) -> bool {
        /// A longer batch is not worth parsing.
        const MAX_BYTES: usize = 200;

        let parse = |batch: &Batch<'_>| serde_json::from_str::<Value>(batch.json()).ok();
        self.json().len() < MAX_BYTES
            && parse(self) == parse(&Self::render([NfCmd::Add(our_table())]))
    }

    pub(crate) fn json(&self) -> &str {
        &self.0
    }

    fn render(commands: impl IntoIterator<Item = impl Into<Command>>) -> Self {
        let document = Document::<Command> {
            commands: commands.into_iter().map(Into::into).collect(),
        };
        Self(Cow::Owned(json!(document).to_string()))
    }
}

impl From<NfCmd<'static>> for Command {
    fn from(command: NfCmd<'static>) -> Self {
        Self::Typed(Box::new(command))
    }
}

fn our_table() -> NfListObject<'static> {
    NfListObject::Table(Table {
        family: NfFamily::INet,
        name: TABLE.into(),
        handle: None,
    })
}

/// Deleting a table that is not there is an error, so this adds it first.
fn removal() -> [NfCmd<'static>; 2] {
    [NfCmd::Add(our_table()), NfCmd::Delete(our_table())]
}

fn ct_state_new() -> Statement<'static> {
    let state = CT {
        key: "state".into(),
        family: None,
        dir: None,
    };

    Statement::Match(Match {
        left: Expression::Named(NamedExpression::CT(state)),
        op: Operator::IN,
        right: Expression::String("new".into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commands(batch: &Batch<'_>) -> Value {
        serde_json::from_str::<Value>(batch.json()).unwrap()["nftables"].take()
    }

    fn table() -> Value {
        json!({"table": {"family": "inet", "name": "spacewall"}})
    }

    #[test]
    fn the_agents_own_commands_are_written_as_nft_takes_them() {
        assert_eq!(
            commands(&Batch::remove_table()),
            json!([{"add": table()}, {"delete": table()}])
        );

        let is_new = json!({"op": "in", "left": {"ct": {"key": "state"}}, "right": "new"});
        let chain = json!({"family": "inet", "table": "spacewall", "name": "tracking"});
        let rule = json!({
            "family": "inet", "table": "spacewall", "chain": "tracking", "expr": [{"match": is_new}]
        });
        assert_eq!(
            commands(&Batch::enable_tracking()),
            json!([{"add": table()}, {"add": {"chain": chain}}, {"add": {"rule": rule}}])
        );
    }

    #[test]
    fn a_dry_run_keeps_commands_that_have_no_type() {
        let compiled = Batch::compiled(r#"{"nftables": [{"add": {"novelty": 7}}]}"#);

        assert_eq!(
            commands(&compiled.after_removing_table().unwrap()),
            json!([{"add": table()}, {"delete": table()}, {"add": {"novelty": 7}}])
        );
    }

    #[test]
    fn a_batch_that_only_adds_the_table_is_known_in_any_layout() {
        let json = r#"{"nftables": [
            {"add": {"table": {"name": "spacewall", "family": "inet"}}}
        ]}"#;

        assert!(Batch::compiled(json).only_adds_table());
        assert!(!Batch::remove_table().only_adds_table());
    }
}
