//! Names the tool, such as ufw or Docker, behind each foreign chain that can drop a packet.

use std::collections::{BTreeMap, BTreeSet};

use ruleset::import::owner;

use super::xtables;
use super::{ChainId, FORWARD, ForeignTables, IN_NAME, OUT_NAME};
use crate::netlink::rules::{Chain, Expression, Source, Verdict};

/// Firewall managers, which set a chain's policy as well as its rules.
const FRONT_ENDS: [&str; 4] = ["ufw", "firewalld", "Shorewall", "Proxmox VE"];
const DOCKER: &str = "Docker";
const CONTAINER_ENGINES: [&str; 2] = [DOCKER, "Podman"];
/// The kernel's number and nft's name for each family.
const FAMILIES: [(u8, &str); 6] = [
    (1, "inet"),
    (2, "ip"),
    (3, "arp"),
    (5, "netdev"),
    (7, "bridge"),
    (10, "ip6"),
];

/// A program that filters, or a table whose maker is unknown.
pub(crate) struct Tool {
    pub(crate) name: String,
    /// Its chains that are on a hook and can drop.
    pub(super) chains: Vec<ChainId>,
}

impl Tool {
    pub(crate) fn is_container_engine(&self) -> bool {
        CONTAINER_ENGINES.contains(&self.name.as_str())
    }
}

impl ForeignTables {
    /// Each tool that can drop a packet, once.
    pub(crate) fn tools(&self) -> Vec<Tool> {
        let mut by_name: BTreeMap<String, Vec<ChainId>> = BTreeMap::new();
        for id in self.chain_ids() {
            if self.chain(id).hook.is_some()
                && let Some(name) = self.dropping_tool(id)
            {
                by_name.entry(name).or_default().push(id);
            }
        }

        by_name
            .into_iter()
            .map(|(name, chains)| Tool { name, chains })
            .collect()
    }

    /// The chains on a hook that can drop a packet, each as `FAMILY TABLE CHAIN`.
    pub(crate) fn dropping_chains(&self) -> Vec<String> {
        let ids: BTreeSet<ChainId> = self
            .tools()
            .into_iter()
            .flat_map(|tool| tool.chains)
            .collect();

        ids.into_iter()
            .map(|id| self.chain(id))
            .map(|chain| format!("{} {}", table_name(chain), chain.name))
            .collect()
    }

    /// The interfaces that Docker's and Podman's own rules name.
    pub(crate) fn engine_interfaces(&self) -> BTreeSet<String> {
        // The administrator writes the rules of DOCKER-USER.
        let is_an_engines = |chain: &&Chain| {
            tool_of(chain).is_some_and(|tool| CONTAINER_ENGINES.contains(&tool))
                && chain.name != "DOCKER-USER"
        };

        self.chains
            .iter()
            .filter(is_an_engines)
            .flat_map(|chain| &chain.rules)
            .flat_map(|rule| rule.windows(2).filter_map(compared_interface))
            .collect()
    }

    /// The name of the tool that makes this base chain drop packets, if it can drop any.
    fn dropping_tool(&self, id: ChainId) -> Option<String> {
        let base_chain = self.chain(id);
        let reached = self.reached_from(id);
        let tools = || {
            reached
                .iter()
                .filter(|chain| !chain.rules.is_empty())
                .filter_map(|chain| tool_of(chain))
        };

        // `None` stands for rules that no known tool has made.
        let dropping = reached
            .iter()
            .filter(|chain| chain.rules.iter().any(|rule| can_drop(rule)));
        let mut dropping_tools: Vec<Option<&str>> = dropping
            .map(|chain| tool_of(chain).or(self.guards_docker(chain).then_some(DOCKER)))
            .collect();

        if base_chain.drops_by_default {
            let is_dockers = base_chain.hook == Some(FORWARD) && tools().any(|tool| tool == DOCKER);
            dropping_tools.push(is_dockers.then_some(DOCKER));
        }

        if base_chain.is_partial {
            dropping_tools.push(tool_of(base_chain));
        }

        // An unknown maker comes first, and a container engine last.
        let foremost = dropping_tools
            .into_iter()
            .min_by_key(|tool| tool.map(|tool| CONTAINER_ENGINES.contains(&tool)))?;
        let tool = tools().find(|tool| FRONT_ENDS.contains(tool)).or(foremost);

        match tool {
            Some(tool) => Some(tool.to_owned()),
            None => Some(format!("the table {}", table_name(base_chain))),
        }
    }

    /// Whether these are the rules by which Docker keeps other interfaces from its containers. They
    /// are in no chain of its own.
    fn guards_docker(&self, chain: &Chain) -> bool {
        let names_an_interface = |rule: &Vec<Expression>| {
            rule.windows(2)
                .any(|pair| compared_interface(pair).is_some())
        };

        chain.table.name == "raw"
            && chain
                .rules
                .iter()
                .filter(|rule| can_drop(rule))
                .all(names_an_interface)
            && self
                .chains
                .iter()
                .any(|chain| tool_of(chain) == Some(DOCKER))
    }

    /// The chain, and all that it leads to.
    fn reached_from(&self, id: ChainId) -> Vec<&Chain> {
        let mut reached = BTreeSet::from([id]);
        let mut waiting = vec![id];
        while let Some(id) = waiting.pop() {
            for verdict in self.chain(id).rules.iter().flatten().flat_map(verdicts) {
                if let Verdict::Jump(name) | Verdict::Goto(name) = verdict
                    && let Some(next) = self.jump_target(id, name)
                    && reached.insert(next)
                {
                    waiting.push(next);
                }
            }
        }

        reached.into_iter().map(|id| self.chain(id)).collect()
    }
}

fn tool_of(chain: &Chain) -> Option<&'static str> {
    owner(&chain.table.name, &chain.name)
}

fn table_name(chain: &Chain) -> String {
    let family = FAMILIES
        .iter()
        .find(|(number, _)| *number == chain.table.family);

    format!(
        "{} {}",
        family.map_or("?", |(_, name)| name),
        chain.table.name
    )
}

fn verdicts(expression: &Expression) -> Vec<&Verdict> {
    match expression {
        Expression::Verdict(verdict) => vec![verdict],
        Expression::Lookup {
            elements: Some(elements),
            ..
        } => elements
            .iter()
            .filter_map(|element| element.verdict.as_ref())
            .collect(),
        _ => Vec::new(),
    }
}

fn can_drop(rule: &[Expression]) -> bool {
    rule.iter().any(|expression| match expression {
        Expression::Target(target) => xtables::drops(target),
        _ => verdicts(expression).contains(&&Verdict::Drop),
    })
}

/// The interface's name, if these two expressions load one and compare it.
fn compared_interface(pair: &[Expression]) -> Option<String> {
    let [
        Expression::Load {
            source: Source::Meta(IN_NAME | OUT_NAME),
            ..
        },
        Expression::Compare { value, .. },
    ] = pair
    else {
        return None;
    };

    let name = String::from_utf8_lossy(value);
    Some(name.trim_end_matches('\0').to_owned())
}
