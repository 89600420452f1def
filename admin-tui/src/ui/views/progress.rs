//! One deployment, live, by wave and host.

use protocol::configure::Goal;
use protocol::deploy::{Cancel, Deployment, Progress, State, Target};
use protocol::monitor::WatchDeployment;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use space::Result;

use super::{Screen, View, fleet, history, plan};
use crate::client::wording::{self, counted};
use crate::ui::app::is_of_link;
use crate::ui::keys::bind;
use crate::ui::widgets::{self, Column, Cursor, WordFilter, cell};
use crate::ui::{App, Change, Query, theme};

pub(super) const VIEW: View = View {
    tab: 2,
    about: "A deployment. Each host checks the rules (staged), loads them, and shows that it still reaches the SMC (proved). Only when all have is it committed. It goes on if you leave this view or quit.",
    keys: &[
        bind(
            &[Char('c')],
            "cancel",
            "Abort it; every firewall keeps its old rules",
            cancel,
        )
        .changing()
        .hinted_if(|app| app.progress.can_cancel()),
        bind(&[Char('b')], "roll back", "Plan to undo it", roll_back)
            .changing()
            .hinted_if(|app| app.progress.state() == Some(State::Committed)),
        bind(
            &[Char('p')],
            "plan",
            "Show its plan, and approve it there",
            show_plan,
        ),
        bind(
            &[Enter],
            "reason",
            "Show the host's reason in full",
            show_reason,
        )
        .hinted_if(|app| {
            app.progress
                .selected()
                .is_some_and(|target| target.reason.is_some())
        }),
    ],
    draw,
    scroll: |app, motion| app.progress.cursor.scroll(motion, app.progress.shown.len()),
    load: ask,
    poll: Some(ask),
    filter: Some(arrange),
};

#[derive(Default)]
pub(crate) struct Watch {
    deployment: Option<Deployment>,
    /// Places among its targets.
    shown: Vec<usize>,
    cursor: Cursor,
    /// How many questions are under way. One about an earlier deployment may be among them.
    asked: usize,
}

impl Watch {
    fn state(&self) -> Option<State> {
        self.deployment.as_ref().map(|deployment| deployment.state)
    }

    pub(super) fn is_running(&self) -> bool {
        self.state() == Some(State::Running)
    }

    fn can_cancel(&self) -> bool {
        matches!(self.state(), Some(State::Running | State::AwaitingApproval))
    }

    fn selected(&self) -> Option<&Target> {
        self.deployment
            .as_ref()?
            .targets
            .get(*self.shown.get(self.cursor.selected)?)
    }
}

pub(super) fn watch(app: &mut App, deployment: Deployment) {
    app.progress.deployment = Some(deployment);
    app.progress.cursor = Cursor::default();
    app.set_filter(Screen::Progress, "");
    arrange(app);
    ask_anyway(app);
}

fn ask(app: &mut App) {
    if app.progress.asked == 0 {
        ask_anyway(app);
    }
}

fn ask_anyway(app: &mut App) {
    let Some(deployment) = &app.progress.deployment else {
        return;
    };

    let request = WatchDeployment {
        organisation: Some(deployment.organisation.clone()),
        deployment: deployment.id,
        seen: Some(deployment.version),
    };

    app.progress.asked += 1;
    app.ask(Query::Watch(request));
}

/// Keeps watching from other views too, so that the outcome is told wherever the user is.
pub(crate) fn poll(app: &mut App) {
    if app.progress.is_running() {
        ask(app);
    }
}

pub(crate) fn watched(app: &mut App, answer: Result<Deployment>) {
    app.progress.asked = app.progress.asked.saturating_sub(1);

    let new = match answer {
        Ok(deployment) => deployment,
        Err(error) if is_of_link(&error) => return,
        Err(error) => return app.warn(format!("The deployment cannot be followed: {error}")),
    };

    let is_same = |old: &&mut Deployment| {
        (&old.organisation, old.id) == (&new.organisation, new.id) && old.version <= new.version
    };
    let Some(old) = app.progress.deployment.as_mut().filter(is_same) else {
        return;
    };

    let has_news = old.version < new.version;
    let is_decided = old.state != new.state;
    let is_finished = new.finished;
    let words = wording::deployment(&new);
    *old = new;
    arrange(app);

    if has_news {
        fleet::expect_change(app);
    }

    if is_decided && app.screen != Screen::Progress {
        if app.progress.state() == Some(State::Aborted) {
            app.warn(words)
        } else {
            app.tell(words)
        }
    }

    if !is_finished && app.progress.asked < 2 {
        ask_anyway(app);
    }
}

fn arrange(app: &mut App) {
    let words = WordFilter::new(app.filter(Screen::Progress));

    let Watch {
        deployment: Some(Deployment { targets, .. }),
        shown,
        cursor,
        ..
    } = &mut app.progress
    else {
        return;
    };

    *shown = words.select(targets, |target| {
        format!("{} {}", target.planned.firewall, target.progress)
    });

    shown.sort_by_key(|&place| {
        (
            targets[place].progress != Progress::Failed,
            targets[place].wave,
        )
    });
    cursor.select(cursor.selected, shown.len());
}

fn cancel(app: &mut App) {
    if let Some(deployment) = app.progress.deployment.clone() {
        ask_to_cancel(app, &deployment);
    }
}

pub(super) fn ask_to_cancel(app: &mut App, deployment: &Deployment) {
    if !matches!(deployment.state, State::Running | State::AwaitingApproval) {
        return app.warn(format!(
            "Deployment {} is {} already.",
            deployment.id, deployment.state
        ));
    }

    let request = Cancel {
        organisation: Some(deployment.organisation.clone()),
        deployment: deployment.id,
    };

    let text = vec![(
        theme::PLAIN,
        "Every firewall keeps its old rules, or goes back to them.".to_owned(),
    )];

    app.confirm(
        format!("Abort deployment {}?", deployment.id),
        text,
        "abort it",
        |app| app.change(Change::Cancel(request)),
    );
}

pub(crate) fn cancelled(app: &mut App, answer: Result<()>) {
    match answer {
        Ok(()) => (app.screen.view().load)(app),
        Err(error) => app.fail(None, "Not aborted", &error),
    }
}

fn roll_back(app: &mut App) {
    let Some(deployment) = app.progress.deployment.clone() else {
        return;
    };
    if app.act_for(&deployment.organisation) {
        history::undo(app, &deployment);
    }
}

fn show_plan(app: &mut App) {
    if let Some(deployment) = app
        .progress
        .deployment
        .clone()
        .filter(|deployment| app.act_for(&deployment.organisation))
    {
        plan::open_frozen(app, &deployment);
    }
}

fn show_reason(app: &mut App) {
    if let Some(Target {
        planned,
        reason: Some(reason),
        ..
    }) = app.progress.selected().cloned()
    {
        app.show(planned.firewall, vec![(theme::BAD, reason)]);
    }
}

pub(super) fn state_look(state: State) -> (char, Style) {
    match state {
        State::Committed => ('✓', theme::GOOD),
        State::Aborted => ('✗', theme::BAD),
        State::Running => ('»', theme::ACCENT),
        State::AwaitingApproval | State::Unknown => ('?', theme::WARNING),
    }
}

/// How many of the four steps are done, and what that means.
fn look(progress: Progress) -> (usize, Style, &'static str) {
    match progress {
        Progress::Waiting => (0, theme::FAINT, ""),
        Progress::Staged => (1, theme::ACCENT, "its kernel takes the rules"),
        Progress::Applying => (2, theme::ACCENT, "loading and testing the rules"),
        Progress::Proved => (3, theme::ACCENT, "healthy, and reaches the SMC"),
        Progress::Committed => (4, theme::GOOD, "runs the new rules"),
        Progress::Unchanged => (0, theme::FAINT, "runs its old rules"),
        Progress::Failed => (0, theme::BAD, ""),
        Progress::CatchingUp => (0, theme::WARNING, "follows when it can be reached"),
        Progress::Unknown => (0, theme::WARNING, ""),
    }
}

fn bar(done: usize, all: usize, width: usize, style: Style) -> [Span<'static>; 2] {
    let filled = done * width / all.max(1);
    [
        cell("━".repeat(filled), style),
        cell("┄".repeat(width - filled), theme::FAINT),
    ]
}

fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let when = app
        .progress
        .deployment
        .as_ref()
        .map(|deployment| app.when(deployment.time))
        .unwrap_or_default();

    let Watch {
        deployment: Some(deployment),
        shown,
        cursor,
        ..
    } = &mut app.progress
    else {
        return;
    };

    let Deployment {
        id,
        author,
        targets,
        ..
    } = &*deployment;

    let kind = if matches!(deployment.goal, Goal::Previous | Goal::Revision(_)) {
        format!(": {}", wording::goal(deployment.goal))
    } else {
        String::new()
    };

    let approver: String = deployment
        .approver
        .iter()
        .map(|approver| format!(", approved by {approver}"))
        .collect();

    let inner = widgets::pane(
        frame,
        area,
        &format!("Deployment {id}{kind}"),
        &format!("by {author} at {when}{approver}"),
    );

    let (sign, style) = state_look(deployment.state);
    let waves = targets.iter().map(|target| target.wave).max().unwrap_or(1);
    let unproved = targets
        .iter()
        .filter(|target| look(target.progress).0 < 3 && target.progress != Progress::CatchingUp);

    let words = match deployment.state {
        State::AwaitingApproval => {
            "It awaits approval: someone else opens it in 4 History, reads its plan and approves."
                .to_owned()
        }
        State::Running => format!(
            "Wave {} of {waves}, {} in all.",
            unproved.map(|target| target.wave).min().unwrap_or(waves),
            counted(targets.len(), "firewall")
        ),
        _ => wording::deployment(deployment),
    };

    let headline = [(style.patch(theme::STRONG), format!("{sign} {words}"))];
    let [top, rest] = widgets::split_top(
        inner,
        widgets::to_u16(widgets::wrap(&headline, inner.width).len()).min(4),
    );

    let [gauge, list] = widgets::split_top(rest, 2);
    widgets::paragraph(frame, top, &headline);
    let done = targets.iter().map(|target| look(target.progress).0).sum();
    frame.render_widget(
        Line::from_iter(bar(done, targets.len() * 4, gauge.width.into(), style)),
        gauge,
    );

    let widest = targets
        .iter()
        .map(|target| target.planned.firewall.len())
        .max()
        .unwrap_or(0);

    let columns = [
        Column::fixed("WAVE", 4),
        Column::fitted("FIREWALL", widest, list.width / 4),
        Column::fixed("REV", 4).right(),
        Column::fixed("PROGRESS", 16),
        Column::fill("", 1),
    ];

    widgets::table(frame, list, columns, Some(cursor), shown.len(), |row| {
        let Target {
            planned,
            wave,
            progress,
            reason,
        } = &targets[shown[row]];

        let (steps, style, meaning) = look(*progress);
        [
            cell(wave.to_string(), theme::PLAIN),
            cell(&planned.firewall, theme::STRONG),
            cell(planned.revision.to_string(), theme::PLAIN),
            cell(
                format!("{}{} {progress}", "●".repeat(steps), "○".repeat(4 - steps)),
                style,
            ),
            reason.as_ref().map_or_else(
                || cell(meaning, theme::FAINT),
                |reason| cell(reason, theme::BAD),
            ),
        ]
    });
}
