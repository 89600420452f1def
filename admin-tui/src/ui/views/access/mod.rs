//! The three views under the Access tab, and the keys and the frame that they share.

mod audit;
mod permissions;
mod policy;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Left, Right};
use ratatui::layout::Rect;
use ratatui::text::Line;

pub(crate) use self::audit::AuditView;
pub(crate) use self::permissions::PermissionsView;
pub(crate) use self::policy::PolicyView;
use crate::ui::action::{Action, FormKind};
use crate::ui::keys::Binding;
use crate::ui::screen::Screen;
use crate::ui::theme;
use crate::ui::widgets::{self, cell};

const PAGES: [(Screen, &str); 3] = [
    (Screen::Permissions, "Me"),
    (Screen::Policy, "Policy"),
    (Screen::Audit, "Audit trail"),
];

/// One of the [`PAGES`].
trait Page: Sized {
    const SCREEN: Screen;

    const NEXT_PAGE: Binding<Self> = Binding::new(
        &[Right, Char('l')],
        "The next page: me, policy, audit trail",
        |_, _| turn_pages(Self::SCREEN, 1),
    )
    .hint("next page");

    const PREVIOUS_PAGE: Binding<Self> =
        Binding::new(&[Left, Char('h')], "The page before", |_, _| {
            turn_pages(Self::SCREEN, PAGES.len() - 1)
        });

    const EXPLAIN: Binding<Self> = Binding::new(
        &[Char('x')],
        "Ask the policy how it decides an operation, and why",
        |_, _| vec![Action::OpenForm(FormKind::Explain)],
    )
    .hint("explain");

    /// Draws the pane with the names of the pages, and returns the area under them.
    fn draw_page_frame(frame: &mut Frame<'_>, area: Rect, remark: &str) -> Rect {
        let inner = widgets::pane(frame, area, "Access", remark);
        let [names, body] = widgets::split_top(inner, 2);

        let mut line = Line::default();
        for (screen, name) in PAGES {
            let style = if screen == Self::SCREEN {
                theme::SELECTED
            } else {
                theme::PLAIN
            };
            line.push_span(cell(format!(" {name} "), style));
        }
        line.push_span(cell("  ← →", theme::FAINT));
        frame.render_widget(line, names);

        body
    }
}

fn turn_pages(from: Screen, steps: usize) -> Vec<Action> {
    let index = PAGES.iter().position(|(screen, _)| *screen == from);
    let (screen, _) = PAGES[(index.unwrap_or(0) + steps) % PAGES.len()];
    vec![Action::ReplaceView(screen)]
}
