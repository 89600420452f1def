//! Puts a frame together: the view, what surrounds it, and the dialog over it.

use ratatui::Frame;
use ratatui::layout::Rect;

use super::App;
use crate::ui::chrome::{self, Areas};
use crate::ui::context::session::Connection;
use crate::ui::keys::KeyHandler;
use crate::ui::theme;
use crate::ui::widgets::{self, Hint};

impl App {
    pub fn draw(&mut self, frame: &mut Frame<'_>) {
        self.width = frame.area().width;

        match Areas::new(frame.area(), &self.context) {
            Some(areas) => self.draw_in(frame, &areas),
            None => chrome::draw_too_small(frame),
        }

        theme::sanitise(frame.buffer_mut(), self.context.settings.colour);
    }

    fn draw_in(&mut self, frame: &mut Frame<'_>, areas: &Areas) {
        let context = &self.context;
        if context.session.login.is_some() {
            chrome::draw_tabs(frame, areas.tabs, self.screen.tab(), context);
            chrome::draw_banner(frame, areas.banner, context);
            self.views.get(self.screen).draw(frame, areas.body, context);
            self.draw_status(frame, areas.status);
        } else {
            chrome::draw_brand(frame, areas.tabs);
        }

        let is_live = matches!(self.context.session.connection, Connection::Live);
        if !is_live || self.login.is_some() || !self.dialogs.is_empty() {
            widgets::dim(frame, areas.body);
        }

        let hints = self.draw_overlay(frame, areas.body.union(areas.status));
        let hints = hints.unwrap_or_else(|| self.view_hints());
        chrome::draw_hints(frame, areas.hints, &hints);
    }

    fn draw_status(&mut self, frame: &mut Frame<'_>, area: Rect) {
        if let Some(prompt) = self.filter_prompt() {
            return chrome::draw_filter_prompt(frame, area, prompt);
        }

        let filter = self.views.get(self.screen).filter();
        let filter = filter.map_or("", |filter| &filter.text);
        let notice = self.notice.as_ref().map(|(notice, _)| notice);
        chrome::draw_status(frame, area, notice, filter, &self.context);
    }

    /// Draws the login or the topmost dialog, if there is one, and returns its hints.
    fn draw_overlay(&mut self, frame: &mut Frame<'_>, area: Rect) -> Option<Vec<Hint>> {
        if self.is_login_on_top() {
            Some(self.login.as_mut()?.draw(frame, area, &self.context))
        } else {
            self.dialogs.draw(frame, area)
        }
    }

    fn view_hints(&mut self) -> Vec<Hint> {
        if self.filter_prompt().is_some() {
            return vec![
                Hint::new("Enter", "keep"),
                Hint::new("Esc", "clear"),
                Hint::new("!word", "leaves out"),
            ];
        }

        let mut keys = self.views.get(self.screen).describe_keys(&self.context);
        keys.extend(self.global_keys().describe_keys(&self.context));

        let mut hints: Vec<Hint> = keys
            .iter()
            .filter_map(|key| Some(Hint::new(key.names.first()?, key.hint?)))
            .collect();
        hints.extend([Hint::new("q", "quit"), Hint::new("?", "help")]);
        hints
    }
}
