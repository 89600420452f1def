//! The bans in force.

use protocol::deploy::{Ban, SetBan};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Delete};
use ratatui::layout::Rect;
use ratatui::text::Span;
use space::Result;

use super::{View, placeholder};
use crate::ui::action::{Action, Confirmation, FormKind};
use crate::ui::context::Context;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::{Change, Query};
use crate::ui::remote::Remote;
use crate::ui::widgets::{
    self, Column, Filter, FilteredList, Motion, cell, short_duration, widest,
};
use crate::ui::{describe, theme};

#[derive(Default)]
pub(crate) struct BansView {
    bans: Remote<Vec<Ban>>,
    list: FilteredList,
}

impl Keymap for BansView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(
            &[Char('a'), Char('b')],
            "Ban an address or a network",
            Self::add,
        )
        .hint("ban")
        .makes_changes(),
        Binding::new(&[Char('d'), Delete], "Lift the ban", Self::lift)
            .hint_if("lift", |view, _| view.selected().is_some())
            .makes_changes(),
    ];
}

impl BansView {
    pub(crate) fn on_bans(&mut self, answer: Result<Vec<Ban>>, context: &Context) {
        self.bans.finish_loading(answer);
        self.apply_filter(context);
    }

    fn selected(&self) -> Option<&Ban> {
        self.list.selected(self.bans.items())
    }

    fn add(&mut self, _: &Context) -> Vec<Action> {
        vec![Action::OpenForm(FormKind::Ban {
            address: None,
            reason: String::new(),
        })]
    }

    fn lift(&mut self, _: &Context) -> Vec<Action> {
        let Some(ban) = self.selected() else {
            return Vec::new();
        };

        let request = SetBan {
            organisation: Some(ban.organisation.clone()),
            address: ban.address,
            lift: true,
            force: false,
            seconds: None,
            reason: String::new(),
        };
        let effect = "Its traffic meets the rules again, as any other does.";

        vec![Action::Confirm(Confirmation {
            title: format!("Lift the ban on {}?", describe::network(ban.address)),
            text: vec![(theme::PLAIN, effect.to_owned())],
            yes_label: "lift it",
            on_yes: vec![Action::Change(Change::Ban(request))],
        })]
    }
}

impl View for BansView {
    fn about(&self) -> &'static str {
        "A ban drops all traffic from an address on all of your organisation's firewalls, open connections too. It needs no deployment."
    }

    fn load(&mut self, _: &Context) -> Vec<Action> {
        if !self.bans.start_loading() {
            return Vec::new();
        }
        vec![Action::Ask(Query::Bans)]
    }

    fn poll(&mut self, context: &Context) -> Vec<Action> {
        self.load(context)
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.list.scroll(motion);
        Vec::new()
    }

    fn filter(&mut self) -> Option<&mut Filter> {
        Some(&mut self.list.filter)
    }

    fn apply_filter(&mut self, _: &Context) {
        let search_text = |ban: &Ban| format!("{} {} {}", ban.address, ban.author, ban.reason);
        let rows = self.list.filter.select(self.bans.items(), search_text);
        self.list.set_rows(rows);
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let Some(bans) = &self.bans.value else {
            let inner = widgets::pane(frame, area, "Bans", "");
            return placeholder::loading_or_error(frame, inner, self.bans.error.as_ref());
        };

        let inner = widgets::pane(frame, area, "Bans", &format!("{} in force", bans.len()));
        if bans.is_empty() {
            let advice = "a bans one; so does b on an event in 5 Events.";
            return placeholder::empty(frame, inner, "No address is banned.", advice);
        }
        if self.list.rows.is_empty() {
            return placeholder::nothing_matches(frame, inner);
        }

        let has_ipv6 = bans.iter().any(|ban| ban.address.addr().is_ipv6());
        let address_width = if has_ipv6 {
            (inner.width / 3).min(43)
        } else {
            18
        };
        let columns = [
            Column::fixed("ADDRESS", address_width),
            Column::fixed("ENDS", 8),
            Column::fixed("SET", 8),
            Column::fitted("BY", widest(bans, |ban| ban.author.len()), inner.width / 6),
            Column::fill("REASON", 1),
        ];

        self.list
            .draw(frame, inner, columns, |index| cells(&bans[index], context));
    }
}

fn cells(ban: &Ban, context: &Context) -> [Span<'static>; 5] {
    let now = context.now.as_second();
    let ends = match ban.expires {
        Some(end) => format!("in {}", short_duration(end.as_second() - now)),
        None => "never".to_owned(),
    };
    let age = short_duration(now - ban.time.as_second());

    [
        cell(describe::network(ban.address), theme::STRONG),
        cell(ends, theme::PLAIN),
        cell(format!("{age} ago"), theme::FAINT),
        cell(&ban.author, theme::PLAIN),
        cell(&ban.reason, theme::PLAIN),
    ]
}
