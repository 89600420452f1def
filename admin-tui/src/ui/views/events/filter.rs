//! The events view's filter, which takes terms such as `kind:alert` besides plain words.

use protocol::event::Filter;

use crate::ui::context::event_log::LoggedEvent;
use crate::ui::widgets::WordFilter;

#[derive(Default)]
pub(super) struct EventFilter {
    terms: Filter,
    words: WordFilter,
    /// What is wrong with it. Nothing matches a filter that has a mistake.
    pub(super) error: Option<String>,
}

impl EventFilter {
    pub(super) fn parse(text: &str) -> Self {
        let mut filter = Self::default();
        let mut words = Vec::new();
        for word in text.split_whitespace() {
            match filter.add_term(word) {
                Ok(true) => {}
                Ok(false) => words.push(word),
                Err(advice) => filter.error = Some(format!("{word}: {advice}")),
            }
        }

        filter.words = WordFilter::new(&words.join(" "));
        filter
    }

    pub(super) fn matches(&self, logged: &LoggedEvent) -> bool {
        self.error.is_none()
            && self.terms.matches(&logged.event)
            && self.words.matches_lowercase(&logged.search_text)
    }

    /// False if the word is a plain one.
    fn add_term(&mut self, word: &str) -> Result<bool, String> {
        let terms = &mut self.terms;
        match word.split_once(':') {
            // Its value has yet to be typed.
            Some(("firewall" | "rule" | "kind" | "severity" | "address", "")) => {}
            Some(("firewall", id)) => terms.firewall = Some(id.to_owned()),
            Some(("rule", name)) => terms.rule = Some(name.to_owned()),
            Some(("kind", kind)) => terms.kinds.push(kind.parse()?),
            Some(("severity", least)) => terms.severity = least.parse()?,
            Some(("address", network)) => terms.address = Some(console::parse_network(network)?),
            _ => return Ok(false),
        }

        Ok(true)
    }
}
