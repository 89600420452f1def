//! Checks whether a peer of the SMC could still connect across this gateway under staged rules.

use std::collections::BTreeSet;
use std::net::IpAddr;

use jiff::Timestamp;
use protocol::agent::Cut;
use ruleset::{Hook, Packet, State, Translation, Verdict};

use super::evaluator::{Connection, Decision, Evaluator, Path, RulesAt};

/// The check of one forwarded connection, which works under the former rules.
pub(super) struct RelayCheck<'e, 'a> {
    evaluator: &'e mut Evaluator<'a>,
    connection: Connection,
    /// Its source as it leaves the gateway.
    source: IpAddr,
    possible_paths: Vec<Path>,
    /// The likeliest among those.
    likeliest_paths: Vec<Path>,
}

/// What rules do to a connection besides deciding on it.
#[derive(Default)]
struct Treatment {
    translations: BTreeSet<Translation>,
    is_untracked: bool,
}

impl<'e, 'a> RelayCheck<'e, 'a> {
    pub(super) fn new(
        evaluator: &'e mut Evaluator<'a>,
        connection: Connection,
        source: IpAddr,
    ) -> Self {
        let possible_paths = evaluator.possible_paths(&connection);

        // Ends that the host reaches by different interfaces are hardly on one bridge.
        let is_routed = |path: &Path| path.arrival != path.departure;
        let mut paths = possible_paths.clone();
        if paths.iter().any(is_routed) {
            paths.retain(is_routed);
        }

        Self {
            evaluator,
            connection,
            source,
            possible_paths,
            likeliest_paths: paths,
        }
    }

    /// How the rules would cut it, now or at one of the `expiries`, if they might.
    pub(super) fn cut(mut self, expiries: &[Timestamp]) -> Option<Cut> {
        let now = self.decide(self.evaluator.present().time);
        if now == Decision::Refused {
            return Some(Cut::Refused);
        }

        // No witness can speak for the time after an expiry, so any change for the worse counts.
        if expiries.iter().any(|&expiry| self.decide(expiry) > now) {
            return Some(Cut::Expires);
        }

        (now == Decision::Unsure).then_some(Cut::Possible)
    }

    fn decide(&mut self, time: Timestamp) -> Decision {
        let rules = self.evaluator.present();
        let traces = |path: &Path| {
            self.packets(path, time)
                .map(|packet| rules.tracer.trace(&packet))
        };

        let is_refused_on = |path: &Path| traces(path).iter().any(|trace| trace.is_refused());

        let is_known = !self.likeliest_paths.is_empty();
        if is_refused_on(&Path::UNKNOWN)
            || (is_known && self.possible_paths.iter().all(is_refused_on))
        {
            return Decision::Refused;
        }

        let passes = if is_known {
            !self.likeliest_paths.iter().any(is_refused_on)
        } else {
            traces(&Path::UNKNOWN)
                .iter()
                .all(|trace| trace.verdict() == Some(Verdict::Accept))
        };

        if passes && self.keeps_its_treatment(time) {
            Decision::Allowed
        } else {
            Decision::Unsure
        }
    }

    /// Its first packet, a later one and a reply.
    fn packets(&self, path: &Path, time: Timestamp) -> [Packet; 3] {
        let Connection {
            protocol,
            from,
            translated_to,
            ..
        } = self.connection;

        let first = self.connection.first_packet(Hook::Forward, path, time);

        let mut later = first.clone();
        later.state = State::Established;

        let back = path.reversed();
        let mut reply =
            Connection::new(protocol, translated_to, from).first_packet(Hook::Forward, &back, time);
        reply.state = State::Established;

        [first, later, reply]
    }

    /// Whether a new connection would be tracked and translated in a way that is known to work.
    fn keeps_its_treatment(&mut self, time: Timestamp) -> bool {
        let present = self.treatment(self.evaluator.present(), time);
        let former = self
            .evaluator
            .former()
            .map(|rules| self.treatment(rules, rules.time))
            .unwrap_or_default();

        let translates_source = present.translations.iter().any(is_of_the_source);
        let mut lost = former.translations.difference(&present.translations);
        let mut gained = present.translations.difference(&former.translations);

        (former.is_untracked || !present.is_untracked)
            && lost.all(|translation| is_of_the_source(translation) && translates_source)
            && gained.all(|translation| self.is_known_to_work(translation))
    }

    fn treatment(&self, rules: &RulesAt<'_>, time: Timestamp) -> Treatment {
        let paths = if self.likeliest_paths.is_empty() {
            &[Path::UNKNOWN][..]
        } else {
            &self.likeliest_paths
        };

        let mut treatment = Treatment::default();
        for path in paths {
            // As it was sent, for our own DNAT, and as it was translated, perhaps by another table.
            let translated = self.connection.first_packet(Hook::Forward, path, time);
            let mut as_sent = translated.clone();
            as_sent.translated_to = None;

            for packet in [translated, as_sent] {
                let trace = rules.tracer.trace(&packet);
                treatment.translations.extend(trace.translations);
                treatment.is_untracked |= trace.may_be_untracked;
            }
        }

        treatment
    }

    /// Whether the translation leaves the ends as they are now, or makes the source one of the
    /// gateway's own addresses.
    fn is_known_to_work(&mut self, translation: &Translation) -> bool {
        let Connection {
            to, translated_to, ..
        } = self.connection;

        match *translation {
            Translation::Masquerade => true,
            Translation::Snat { address, .. } => {
                address == self.source || self.evaluator.is_local(address)
            }
            Translation::Dnat { address, port } => {
                translated_to == (address, port.unwrap_or(to.port())).into()
            }
            _ => false,
        }
    }
}

fn is_of_the_source(translation: &Translation) -> bool {
    matches!(
        translation,
        Translation::Masquerade | Translation::Snat { .. }
    )
}
