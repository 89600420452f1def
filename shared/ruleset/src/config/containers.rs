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

impl Reader<'_> {
    /// The rules for `containers`, which follow their owner's written ones.
    pub(super) fn containers(&mut self, node: &Node<'_>, origin: &Origin) -> Vec<DraftRule> {
        let Some(Permissions {
            outbound,
            published,
        }) = self.permissions(node)
        else {
            return Vec::new();
        };

        let spot = self.spot(node.span());
        let rule = |name: &str, chain: Hook, plain: Vec<Match>, action: Action| DraftRule {
            chain: chain.to_string(),
            traffic: Traffic {
                plain,
                ..Traffic::default()
            },
            rule: Rule {
                for_containers: true,
                ..Rule::new(name, origin.clone(), Vec::new(), action)
            },
            spot: spot.clone(),
            chain_spot: spot.clone(),
            target_spot: spot.clone(),
        };

        let forward = |name, matches, action| rule(name, Hook::Forward, matches, action);
        let from_them = || Match::In(any_bridge());
        let to_them = || Match::Out(any_bridge());

        // Podman answers for names at each bridge's own address.
        let dns = Match::Service(Services::constant(&["tcp/53", "udp/53"]));
        let mut rules = vec![rule(
            "containers:dns",
            Hook::Input,
            vec![dns, from_them()],
            Action::Accept,
        )];

        // The firewall may lack the built-in step that accepts these.
        let known = || Match::State([State::Established, State::Related].into());
        rules.push(forward(
            "containers:sending",
            vec![from_them(), known()],
            Action::Accept,
        ));

        rules.push(forward(
            "containers:receiving",
            vec![to_them(), known()],
            Action::Accept,
        ));

        if !outbound {
            rules.push(forward(
                "containers:between",
                vec![from_them(), to_them()],
                Action::Accept,
            ));
        }

        let verdict = if outbound {
            Action::Accept
        } else {
            Action::Drop
        };
        rules.push(forward("containers:outbound", vec![from_them()], verdict));

        if published.is_some() {
            let mut admitted = forward(
                "containers:published",
                vec![to_them(), is_translated()],
                Action::Accept,
            );
            admitted.traffic.from = published;
            rules.push(admitted);
        }

        rules.push(forward("containers:closed", vec![to_them()], Action::Drop));

        rules
    }

    fn permissions(&mut self, node: &Node<'_>) -> Option<Permissions> {
        if node
            .get_ref()
            .as_str()
            .is_some_and(|word| word.trim().eq_ignore_ascii_case("any"))
        {
            let everyone = self.terms(node, AddressAtom::parse);
            return Some(Permissions {
                outbound: true,
                published: Some(everyone),
            });
        }

        if !node.get_ref().is_table() {
            let flaw = Flaw::new("`containers` is a table, or \"any\"")
                .help("write containers = { outbound = true, published = [\"office\"] }");
            self.refuse(node.span(), flaw);
            return None;
        }

        let fields = self.fields(node, &[&["outbound", "published"]]);
        Some(Permissions {
            outbound: fields
                .get("outbound")
                .and_then(|node| self.boolean(node))
                .unwrap_or(false),
            published: fields
                .get("published")
                .map(|node| self.terms(node, AddressAtom::parse)),
        })
    }
}
