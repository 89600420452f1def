//! Moving between views.

use protocol::configure::Goal;

use super::App;
use crate::ui::action::{FormKind, PacketTask, Route};
use crate::ui::ids::FirewallId;
use crate::ui::screen::{Screen, Tab};

const MAX_BACK_STACK: usize = 20;

impl App {
    pub(super) fn open(&mut self, route: Route) {
        match route {
            Route::Rules { firewall, then } => self.open_rules(firewall, then),
            Route::Plan { firewalls, goal } => self.open_plan(firewalls, goal),
            Route::PlanOf(deployment) => {
                self.views.plan.show_plan_of(&deployment);
                self.go_to(Screen::Plan);
            }
            Route::Progress(deployment) => {
                let actions = self.views.progress.watch(*deployment, &self.context);
                self.perform_all(actions);
                self.go_to(Screen::Progress);
            }
            Route::History(firewall) => self.open_history(firewall),
            Route::Events(firewall) => {
                self.views.events.show_firewall(&firewall, &self.context);
                self.go_to(Screen::Events);
            }
        }
    }

    pub(super) fn open_tab(&mut self, tab: Tab) {
        self.close_filter_prompt();

        match tab {
            Tab::Fleet => self.go_to(Screen::Fleet),
            Tab::Rules => self.open_rules_tab(),
            Tab::Plan if self.views.progress.is_running() => self.go_to(Screen::Progress),
            Tab::Plan => self.open_plan(Vec::new(), Goal::Latest),
            Tab::History => self.open_history(None),
            Tab::Events => self.go_to(Screen::Events),
            Tab::Bans => self.go_to(Screen::Bans),
            Tab::Access => self.go_to(Screen::Permissions),
        }
    }

    /// From the fleet it shows the selected firewall, and from elsewhere the one that it showed last.
    fn open_rules_tab(&mut self) {
        let selected = self.views.fleet.selected_id(&self.context);
        let firewall = match self.screen {
            Screen::Fleet => selected,
            _ => self.context.editing.firewall.clone().or(selected),
        };

        match firewall {
            Some(firewall) => self.open_rules(firewall, None),
            None => self.go_to(Screen::Rules),
        }
    }

    fn open_rules(&mut self, firewall: FirewallId, task: Option<PacketTask>) {
        if !self.act_for_owner_of(&firewall) {
            return;
        }

        self.views.rules.pending_task = task;
        self.choose_firewall(firewall);
        self.go_to(Screen::Rules);
        self.run_pending_task();
    }

    /// From the rules view, unsaved edits are offered for saving first.
    pub(super) fn open_plan(&mut self, firewalls: Vec<FirewallId>, goal: Goal) {
        let is_editing = self.screen == Screen::Rules && self.context.editing.has_unsaved_edits();
        if goal == Goal::Latest && is_editing {
            let then_plan = Some(firewalls);
            return self.open_form(FormKind::Save { then_plan });
        }

        self.views.plan.show(&firewalls, goal);
        self.go_to(Screen::Plan);
    }

    fn open_history(&mut self, firewall: Option<FirewallId>) {
        if let Some(id) = &firewall
            && !self.act_for_owner_of(id)
        {
            return;
        }

        self.views.history.show(firewall);
        self.go_to(Screen::History);
    }

    fn go_to(&mut self, screen: Screen) {
        if screen != self.screen {
            self.close_filter_prompt();
            if self.back_stack.len() == MAX_BACK_STACK {
                self.back_stack.remove(0);
            }
            self.back_stack.push(self.screen);
            self.screen = screen;
        }

        self.load_view();
    }

    /// Goes to a view from which Esc does not come back to this one.
    pub(super) fn replace_view(&mut self, screen: Screen) {
        let replaced = self.screen;
        self.go_to(screen);
        self.back_stack.pop_if(|last| *last == replaced);
    }

    pub(super) fn go_back(&mut self) {
        self.screen = self.back_stack.pop().unwrap_or(Screen::Fleet);
        self.load_view();
    }
}
