//! The SMC's access rules.

use ratatui::Frame;
use ratatui::layout::Rect;
use space::{Policy, Result, Rule};

use super::Page;
use crate::ui::action::Action;
use crate::ui::context::Context;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::Query;
use crate::ui::remote::Remote;
use crate::ui::screen::Screen;
use crate::ui::theme;
use crate::ui::views::{View, placeholder};
use crate::ui::widgets::{Filter, Motion, Pager, Text};

#[derive(Default)]
pub(crate) struct PolicyView {
    policy: Remote<Policy>,
    filter: Filter,
    /// The rules that match the filter.
    text: Pager,
    has_matches: bool,
}

impl Page for PolicyView {
    const SCREEN: Screen = Screen::Policy;
}

impl Keymap for PolicyView {
    const KEYS: &'static [Binding<Self>] = &[Self::NEXT_PAGE, Self::PREVIOUS_PAGE, Self::EXPLAIN];
}

impl PolicyView {
    pub(crate) fn on_policy(&mut self, answer: Result<Policy>, context: &Context) {
        self.policy.finish_loading(answer);
        self.apply_filter(context);
    }
}

impl View for PolicyView {
    fn about(&self) -> &'static str {
        "The access rules that you may read, in order. `admin-tui policy load` changes them."
    }

    fn load(&mut self, _: &Context) -> Vec<Action> {
        if !self.policy.start_loading() {
            return Vec::new();
        }
        vec![Action::Ask(Query::Policy)]
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.text.scroll(motion);
        Vec::new()
    }

    fn filter(&mut self) -> Option<&mut Filter> {
        Some(&mut self.filter)
    }

    fn apply_filter(&mut self, _: &Context) {
        let rules = self.policy.value.as_ref().map(Policy::rules);
        let rules = rules.unwrap_or_default();
        let matching = self.filter.select(rules, Rule::to_string);

        let text = matching.iter().flat_map(|&index| rule_text(&rules[index]));
        self.text = Pager::new(text.collect());
        self.has_matches = !matching.is_empty();
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, _: &Context) {
        let policy = self.policy.value.as_ref();
        let algorithm = policy.and_then(Policy::combine).unwrap_or_default();
        let body = Self::draw_page_frame(frame, area, algorithm);

        match policy.map(Policy::rules) {
            None => placeholder::loading_or_error(frame, body, self.policy.error.as_ref()),
            Some([]) => placeholder::empty(
                frame,
                body,
                "There is no access rule that you may read.",
                "Whoever keeps the policy can let you read policyC.",
            ),
            Some(_) if self.has_matches => self.text.draw(frame, body),
            Some(_) => placeholder::nothing_matches(frame, body),
        }
    }
}

/// A rule as the policy's file has it, with a blank line after it.
fn rule_text(rule: &Rule) -> Text {
    let source = rule.to_string();

    let mut text = Text::new();
    for line in source.trim_end().lines() {
        if text.is_empty() {
            text.push((theme::TITLE, line.to_owned()));
        } else if line.starts_with("EFFECT") {
            text.push((theme::for_decision(rule.effect()), format!("  {line}")));
        } else {
            text.push((theme::PLAIN, format!("  {line}")));
        }
    }
    text.push((theme::PLAIN, String::new()));

    text
}
