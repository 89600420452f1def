//! The app: it holds the views, the dialogs and their context, and is all that changes the context.
//!
//! A [`Message`] is handed to the view or dialog that it concerns (`input.rs`, `messages.rs`). The
//! actions which that returns are carried out in `actions.rs`, with the help of the other files.

mod actions;
mod draw;
mod editing;
mod external_editor;
mod input;
mod messages;
mod navigation;
mod saving;
mod session;

use jiff::Timestamp;

use super::action::Notice;
use super::context::{Context, Settings};
use super::dialogs::{Dialogs, Login};
use super::keys::GlobalKeys;
use super::message::{Effect, Message};
use super::screen::Screen;
use super::views::{View, Views};
use crate::client::Profiles;

/// The whole state of the terminal UI.
pub struct App {
    context: Context,
    views: Views,
    /// The view that is shown.
    screen: Screen,
    /// The views that Esc goes back to, the latest last.
    back_stack: Vec<Screen>,
    dialogs: Dialogs,
    login: Option<Login>,
    /// With the time at which it came.
    notice: Option<(Notice, Timestamp)>,
    /// A request for the user's identity is under way.
    is_connecting: bool,
    /// The terminal's width in the last frame, to find the tab under the mouse.
    width: u16,
    /// What the current message has led to so far.
    effects: Vec<Effect>,
}

impl App {
    pub fn new(settings: Settings, now: Timestamp) -> Self {
        Self {
            context: Context::new(settings, now),
            views: Views::default(),
            screen: Screen::Fleet,
            back_stack: Vec::new(),
            dialogs: Dialogs::default(),
            login: None,
            notice: None,
            is_connecting: false,
            width: 0,
            effects: Vec::new(),
        }
    }

    /// Connects with the named or the current profile if it has a token, or else shows the login.
    pub fn start(&mut self, profiles: Profiles, name: Option<&str>) -> Vec<Effect> {
        self.start_session(profiles, name);
        std::mem::take(&mut self.effects)
    }

    /// Handles a message, and returns the effects for the caller to perform.
    pub fn update(&mut self, message: Message) -> Vec<Effect> {
        if let Some(error) = message.request_error() {
            self.on_request_error(error);
        }

        self.dispatch(message);
        std::mem::take(&mut self.effects)
    }

    fn view(&mut self) -> &mut dyn View {
        self.views.get(self.screen)
    }

    fn global_keys(&mut self) -> GlobalKeys {
        GlobalKeys {
            current_tab: self.screen.tab(),
            view_has_filter: self.view().filter().is_some(),
        }
    }

    /// The login covers every dialog but a confirmation, which the login itself may have caused.
    fn is_login_on_top(&self) -> bool {
        self.login.is_some() && !self.dialogs.is_confirmation_on_top()
    }
}
