//! One deployment, live, by wave and host.

use protocol::configure::Goal;
use protocol::deploy::{Deployment, Progress, State, Target};
use protocol::monitor::WatchDeployment;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use space::Result;

use super::{View, deployments};
use crate::client::wording::{self, counted};
use crate::ui::action::{Action, Route};
use crate::ui::context::Context;
use crate::ui::ids::Organisation;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::Query;
use crate::ui::remote::is_connection_error;
use crate::ui::screen::Screen;
use crate::ui::theme;
use crate::ui::widgets::{self, Column, Filter, FilteredList, Motion, cell, widest};

/// A host is staged, applies the rules, proves that it reaches the SMC, and is committed.
const STEPS: usize = 4;

#[derive(Default)]
pub(crate) struct ProgressView {
    deployment: Option<Deployment>,
    /// Of the deployment's targets.
    list: FilteredList,
    /// How many requests are under way. One about an earlier deployment may be among them.
    pending_requests: usize,
}

impl Keymap for ProgressView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(
            &[Char('c')],
            "Abort it; every firewall keeps its old rules",
            Self::cancel,
        )
        .hint_if("cancel", |view, _| {
            view.deployment
                .as_ref()
                .is_some_and(deployments::can_cancel)
        })
        .makes_changes(),
        Binding::new(&[Char('b')], "Plan to undo it", Self::roll_back)
            .hint_if("roll back", |view, _| {
                view.state() == Some(State::Committed)
            })
            .makes_changes(),
        Binding::new(
            &[Char('p')],
            "Show its plan, and approve it there",
            Self::open_plan,
        )
        .hint("plan"),
        Binding::new(
            &[Enter],
            "Show the host's reason in full",
            Self::show_reason,
        )
        .hint_if("reason", |view, _| {
            view.selected()
                .is_some_and(|target| target.reason.is_some())
        }),
    ];
}

impl ProgressView {
    /// Starts to follow a deployment, in place of any other.
    pub(crate) fn watch(&mut self, deployment: Deployment, context: &Context) -> Vec<Action> {
        self.deployment = Some(deployment);
        self.list = FilteredList::default();
        self.apply_filter(context);
        self.request_next_state()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.state() == Some(State::Running)
    }

    /// Takes the deployment's new state. If another view is `shown`, a notice gives the outcome.
    pub(crate) fn on_update(
        &mut self,
        answer: Result<Deployment>,
        shown: Screen,
        context: &Context,
    ) -> Vec<Action> {
        self.pending_requests = self.pending_requests.saturating_sub(1);

        let new = match answer {
            Ok(deployment) => deployment,
            Err(error) if is_connection_error(&error) => return Vec::new(),
            Err(error) => {
                return vec![Action::warn(format!(
                    "The deployment cannot be followed: {error}"
                ))];
            }
        };
        let Some(old) = &self.deployment else {
            return Vec::new();
        };
        if old.organisation != new.organisation || old.id != new.id || old.version > new.version {
            return Vec::new();
        }

        let mut actions = Vec::new();
        if old.version < new.version {
            actions.push(Action::RefreshFleetSoon);
        }
        if old.state != new.state && shown != Screen::Progress {
            actions.push(match new.state {
                State::Aborted => Action::warn(wording::deployment(&new)),
                _ => Action::inform(wording::deployment(&new)),
            });
        }

        let is_finished = new.finished;
        self.deployment = Some(new);
        self.apply_filter(context);

        if !is_finished && self.pending_requests < 2 {
            actions.extend(self.request_next_state());
        }
        actions
    }

    fn request_next_state(&mut self) -> Vec<Action> {
        let Some(deployment) = &self.deployment else {
            return Vec::new();
        };

        self.pending_requests += 1;
        vec![Action::Ask(Query::Watch(WatchDeployment {
            organisation: Some(deployment.organisation.clone()),
            deployment: deployment.id,
            seen: Some(deployment.version),
        }))]
    }

    fn state(&self) -> Option<State> {
        self.deployment.as_ref().map(|deployment| deployment.state)
    }

    fn selected(&self) -> Option<&Target> {
        self.list.selected(&self.deployment.as_ref()?.targets)
    }

    fn cancel(&mut self, _: &Context) -> Vec<Action> {
        match &self.deployment {
            Some(deployment) => vec![deployments::ask_to_cancel(deployment)],
            None => Vec::new(),
        }
    }

    fn roll_back(&mut self, _: &Context) -> Vec<Action> {
        self.in_its_organisation(Action::UndoDeployment)
    }

    fn open_plan(&mut self, _: &Context) -> Vec<Action> {
        self.in_its_organisation(|deployment| Action::Open(Route::PlanOf(deployment)))
    }

    /// The session may have turned to another organisation since the deployment started.
    fn in_its_organisation(&self, action: fn(Box<Deployment>) -> Action) -> Vec<Action> {
        let Some(deployment) = &self.deployment else {
            return Vec::new();
        };

        vec![Action::ActFor {
            organisation: Organisation::new(&deployment.organisation),
            then: vec![action(Box::new(deployment.clone()))],
        }]
    }

    fn show_reason(&mut self, _: &Context) -> Vec<Action> {
        let Some(Target {
            planned,
            reason: Some(reason),
            ..
        }) = self.selected()
        else {
            return Vec::new();
        };

        let text = vec![(theme::BAD, reason.clone())];
        vec![Action::show_text(&planned.firewall, text)]
    }
}

impl View for ProgressView {
    fn about(&self) -> &'static str {
        "A deployment. Each host checks the rules (staged), loads them, and shows that it still reaches the SMC (proved). Only when all have is it committed. It goes on if you leave this view or quit."
    }

    fn load(&mut self, _: &Context) -> Vec<Action> {
        if self.pending_requests > 0 {
            return Vec::new();
        }
        self.request_next_state()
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
        let Some(Deployment { targets, .. }) = &self.deployment else {
            return;
        };

        let search_text =
            |target: &Target| format!("{} {}", target.planned.firewall, target.progress);
        let mut rows = self.list.filter.select(targets, search_text);

        // Failed hosts come first, and then the others by wave.
        rows.sort_by_key(|&index| {
            (
                targets[index].progress != Progress::Failed,
                targets[index].wave,
            )
        });
        self.list.set_rows(rows);
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let Some(deployment) = &self.deployment else {
            return;
        };
        let targets = &deployment.targets;
        let inner = widgets::pane(
            frame,
            area,
            &title(deployment),
            &byline(deployment, context),
        );

        let (sign, style) = deployments::sign_and_style(deployment.state);
        let headline = [(
            style.patch(theme::STRONG),
            format!("{sign} {}", headline(deployment)),
        )];
        let headline_height = widgets::to_u16(widgets::wrap(&headline, inner.width).len()).min(4);
        let [top, rest] = widgets::split_top(inner, headline_height);
        widgets::paragraph(frame, top, &headline);

        let [gauge, list] = widgets::split_top(rest, 2);
        frame.render_widget(progress_bar(targets, gauge.width.into(), style), gauge);

        let id_width = widest(targets, |target| target.planned.firewall.len());
        let columns = [
            Column::fixed("WAVE", 4),
            Column::fitted("FIREWALL", id_width, list.width / 4),
            Column::fixed("REV", 4).right(),
            Column::fixed("PROGRESS", 16),
            Column::fill("", 1),
        ];
        self.list
            .draw(frame, list, columns, |index| cells(&targets[index]));
    }
}

fn title(deployment: &Deployment) -> String {
    let id = deployment.id;
    match deployment.goal {
        Goal::Previous | Goal::Revision(_) => {
            format!("Deployment {id}: {}", wording::goal(deployment.goal))
        }
        _ => format!("Deployment {id}"),
    }
}

fn byline(deployment: &Deployment, context: &Context) -> String {
    let time = context.format_time(deployment.time);
    let mut text = format!("by {} at {time}", deployment.author);
    if let Some(approver) = &deployment.approver {
        text += &format!(", approved by {approver}");
    }
    text
}

fn headline(deployment: &Deployment) -> String {
    let targets = &deployment.targets;
    match deployment.state {
        State::AwaitingApproval => {
            "It awaits approval: someone else opens it in 4 History, reads its plan and approves."
                .to_owned()
        }
        State::Running => {
            let waves = targets.iter().map(|target| target.wave).max().unwrap_or(1);
            let unproved = targets.iter().filter(|target| {
                !matches!(
                    target.progress,
                    Progress::Proved | Progress::Committed | Progress::CatchingUp
                )
            });
            let wave = unproved.map(|target| target.wave).min().unwrap_or(waves);
            format!(
                "Wave {wave} of {waves}, {} in all.",
                counted(targets.len(), "firewall")
            )
        }
        _ => wording::deployment(deployment),
    }
}

fn progress_bar(targets: &[Target], width: usize, style: Style) -> Line<'static> {
    let done: usize = targets
        .iter()
        .map(|target| steps_done(target.progress))
        .sum();
    let filled = done * width / (targets.len() * STEPS).max(1);
    Line::from_iter([
        cell("━".repeat(filled), style),
        cell("┄".repeat(width - filled), theme::FAINT),
    ])
}

fn steps_done(progress: Progress) -> usize {
    match progress {
        Progress::Staged => 1,
        Progress::Applying => 2,
        Progress::Proved => 3,
        Progress::Committed => STEPS,
        Progress::Waiting
        | Progress::Unchanged
        | Progress::Failed
        | Progress::CatchingUp
        | Progress::Unknown => 0,
    }
}

fn cells(target: &Target) -> [Span<'static>; 5] {
    let progress = target.progress;
    let (style, meaning) = match progress {
        Progress::Waiting => (theme::FAINT, ""),
        Progress::Staged => (theme::ACCENT, "its kernel takes the rules"),
        Progress::Applying => (theme::ACCENT, "loading and testing the rules"),
        Progress::Proved => (theme::ACCENT, "healthy, and reaches the SMC"),
        Progress::Committed => (theme::GOOD, "runs the new rules"),
        Progress::Unchanged => (theme::FAINT, "runs its old rules"),
        Progress::Failed => (theme::BAD, ""),
        Progress::CatchingUp => (theme::WARNING, "follows when it can be reached"),
        Progress::Unknown => (theme::WARNING, ""),
    };

    let done = steps_done(progress);
    let dots = "●".repeat(done) + &"○".repeat(STEPS - done);
    let remark = match &target.reason {
        Some(reason) => cell(reason, theme::BAD),
        None => cell(meaning, theme::FAINT),
    };

    [
        cell(target.wave.to_string(), theme::PLAIN),
        cell(&target.planned.firewall, theme::STRONG),
        cell(target.planned.revision.to_string(), theme::PLAIN),
        cell(format!("{dots} {progress}"), style),
        remark,
    ]
}
