//! The key `containers`, which is written out as ordinary rules.

use super::reader::{Node, Reader};
use super::rule::{DraftRule, Traffic};
use super::terms::{AddressAtom, Terms};
use crate::model::containers::{any_bridge, is_translated};
use crate::model::{Action, Match, Rule};
use crate::service::Services;
use crate::{Flaw, Hook, Origin, State};

/// What a host's containers may do.
struct Permissions {
    outbound: bool,
    /// Who may reach the published ports. With `None`, nobody.
    published: Option<Terms<AddressAtom>>,
}

/// One of the rules that `containers` stands for.
struct ContainerRule {
    name: &'static str,
    chain: Hook,
    traffic: Traffic,
    action: Action,
}

impl Permissions {
    fn rules(self) -> Vec<ContainerRule> {
        use Action::{Accept, Drop};

        let forward = |name, plain, action| ContainerRule {
            name,
            chain: Hook::Forward,
            traffic: Traffic {
                plain,
                ..Traffic::default()
            },
            action,
        };
        let from_them = || Match::In(any_bridge());
        let to_them = || Match::Out(any_bridge());
        let is_known = || Match::State([State::Established, State::Related].into());
        let is_dns = Match::Service(Services::constant(&["tcp/53", "udp/53"]));

        let mut rules = vec![
            // Podman answers for names at each bridge's own address.
            ContainerRule {
                chain: Hook::Input,
                ..forward("containers:dns", vec![is_dns, from_them()], Accept)
            },
            // The firewall may lack the built-in step that accepts these two.
            forward("containers:sending", vec![from_them(), is_known()], Accept),
            forward("containers:receiving", vec![to_them(), is_known()], Accept),
        ];

        if self.outbound {
            rules.push(forward("containers:outbound", vec![from_them()], Accept));
        } else {
            rules.push(forward(
                "containers:between",
                vec![from_them(), to_them()],
                Accept,
            ));
            rules.push(forward("containers:outbound", vec![from_them()], Drop));
        }

        if self.published.is_some() {
            let mut admitted = forward(
                "containers:published",
                vec![to_them(), is_translated()],
                Accept,
            );
            admitted.traffic.from = self.published;
            rules.push(admitted);
        }

        rules.push(forward("containers:closed", vec![to_them()], Drop));

        rules
    }
}

impl Reader<'_> {
    /// The rules for `containers`, which follow their owner's written ones.
    pub(super) fn containers(&mut self, node: &Node<'_>, origin: &Origin) -> Vec<DraftRule> {
        let Some(permissions) = self.permissions(node) else {
            return Vec::new();
        };

        let location = self.location(node.span());
        let mut drafts = Vec::new();
        for rule in permissions.rules() {
            drafts.push(DraftRule {
                chain: rule.chain.to_string(),
                traffic: rule.traffic,
                rule: Rule {
                    for_containers: true,
                    ..Rule::new(rule.name, origin.clone(), Vec::new(), rule.action)
                },
                location: location.clone(),
                chain_location: location.clone(),
                target_location: location.clone(),
            });
        }

        drafts
    }

    fn permissions(&mut self, node: &Node<'_>) -> Option<Permissions> {
        let word = node.get_ref().as_str();
        if word.is_some_and(|word| word.trim().eq_ignore_ascii_case("any")) {
            let everyone = self.terms(node, AddressAtom::parse);
            return Some(Permissions {
                outbound: true,
                published: Some(everyone),
            });
        }

        if !node.get_ref().is_table() {
            let flaw = Flaw::new("`containers` is a table, or \"any\"")
                .help("write containers = { outbound = true, published = [\"office\"] }");
            self.report(node.span(), flaw);
            return None;
        }

        let fields = self.fields(node, &[&["outbound", "published"]]);
        Some(Permissions {
            outbound: self.flag(&fields, "outbound"),
            published: fields
                .get("published")
                .map(|node| self.terms(node, AddressAtom::parse)),
        })
    }
}
