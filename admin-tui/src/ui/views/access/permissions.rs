//! Who the user is to the SMC, and what its policy lets them do.

use protocol::monitor::Permission;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::Char;
use ratatui::layout::Rect;
use space::Result;

use super::Page;
use crate::ui::action::Action;
use crate::ui::context::Context;
use crate::ui::ids::Organisation;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::Query;
use crate::ui::remote::Remote;
use crate::ui::screen::Screen;
use crate::ui::theme;
use crate::ui::views::{View, placeholder};
use crate::ui::widgets::{Motion, Pager, Text};

#[derive(Default)]
pub(crate) struct PermissionsView {
    permissions: Remote<Vec<Permission>>,
    text: Pager,
}

impl Page for PermissionsView {
    const SCREEN: Screen = Screen::Permissions;
}

impl Keymap for PermissionsView {
    const KEYS: &'static [Binding<Self>] = &[
        Self::NEXT_PAGE,
        Self::PREVIOUS_PAGE,
        Self::EXPLAIN,
        Binding::new(
            &[Char('o')],
            "Act for the next of your organisations",
            Self::next_organisation,
        )
        .hint_if("organisation", |_, context| {
            context.session.affiliations().len() > 1
        }),
    ];
}

impl PermissionsView {
    pub(crate) fn on_permissions(&mut self, answer: Result<Vec<Permission>>) {
        self.permissions.finish_loading(answer);
    }

    fn next_organisation(&mut self, context: &Context) -> Vec<Action> {
        let all = context.session.affiliations();
        if all.is_empty() {
            return Vec::new();
        }

        let current = context.session.organisation.as_ref();
        let index = current.and_then(|current| all.iter().position(|name| name == current));
        let next = index.map_or(0, |index| (index + 1) % all.len());

        vec![Action::ActFor {
            organisation: Organisation::new(&all[next]),
            then: Vec::new(),
        }]
    }

    fn permissions_text(&self) -> Text {
        let line = |Permission { what, allowed, .. }: &Permission| {
            if *allowed {
                (theme::GOOD, format!("✓ You may {what}"))
            } else {
                (theme::FAINT, format!("✗ You may not {what}"))
            }
        };

        match (&self.permissions.value, &self.permissions.error) {
            (Some(permissions), _) => permissions.iter().map(line).collect(),
            (None, Some(error)) => vec![
                (
                    theme::WARNING,
                    "What you may do could not be asked.".to_owned(),
                ),
                (theme::PLAIN, error.to_string()),
            ],
            (None, None) => vec![(theme::FAINT, "Loading…".to_owned())],
        }
    }
}

impl View for PermissionsView {
    fn about(&self) -> &'static str {
        "Who the SMC takes you for, and what its policy lets you do, as the policy itself has decided it."
    }

    fn load(&mut self, _: &Context) -> Vec<Action> {
        if !self.permissions.start_loading() {
            return Vec::new();
        }
        vec![Action::Ask(Query::Permissions)]
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.text.scroll(motion);
        Vec::new()
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let body = Self::draw_page_frame(frame, area, "");
        let session = &context.session;
        let (Some(identity), Some(profile)) = (&session.identity, session.profile()) else {
            return placeholder::loading_or_error(frame, body, None);
        };

        let mut login = format!("{} on {}", profile.user, profile.first_address());
        if let Some(expires) = profile.expires {
            login += &format!(", until {}", context.format_time(expires));
        }

        let mut text = vec![
            (theme::STRONG, login),
            (theme::PLAIN, identity.attributes.to_string()),
            (theme::PLAIN, String::new()),
        ];
        text.extend(self.permissions_text());

        self.text.replace(text);
        self.text.draw(frame, body);
    }
}
