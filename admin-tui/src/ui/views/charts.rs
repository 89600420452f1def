//! Events over time, and their top sources and services.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;

use protocol::event::Kind;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::widgets::Sparkline;

use crate::ui::widgets::{self, cell, short_count, short_duration, truncate};
use crate::ui::{App, theme};

const WINDOW_SECONDS: [i64; 3] = [300, 3600, 86_400];
const MAX_TOP: usize = 12;

/// The default hasher would take half of a frame's time.
type Counts<K> = HashMap<K, u64, foldhash::fast::RandomState>;

#[derive(Default)]
pub(crate) struct Charts {
    window: usize,
    figures: Option<Figures>,
    is_outdated: bool,
}

struct Figures {
    /// The second in which they were counted.
    counted: i64,
    over_time: Vec<u64>,
    sources: Vec<(String, u64)>,
    services: Vec<(String, u64)>,
    /// The age of the oldest event that is held, if that falls within the window.
    reach: Option<i64>,
}

impl Charts {
    pub(super) fn next_window(&mut self) {
        self.window = (self.window + 1) % WINDOW_SECONDS.len();
        self.forget();
    }

    /// They are counted again for the next frame.
    pub(super) fn forget(&mut self) {
        self.figures = None;
    }

    /// They are counted again at the next tick, so that no key and no flood of news waits for it.
    pub(super) fn outdate(&mut self) {
        self.is_outdated = true;
    }

    pub(crate) fn tick(&mut self) {
        if std::mem::take(&mut self.is_outdated) {
            self.forget();
        }
    }
}

/// Bars cover whole numbers of seconds, so that steady traffic draws a level line.
fn step_seconds(window: i64, bars: u16) -> i64 {
    (window as u64).div_ceil(bars.max(1).into()) as i64
}

fn count(app: &App, bars: u16, step: i64) -> Figures {
    let now = app.now.as_second();
    let mut over_time = vec![0_u64; bars.into()];
    let mut sources = Counts::default();
    let mut services = Counts::default();

    let events = app
        .events
        .matching
        .iter()
        .filter_map(|&number| app.log.get(number));

    for event in events
        .map(|logged| &logged.event)
        .filter(|event| event.kind != Kind::Skipped)
    {
        let age = (now / step - event.time.as_second() / step).max(0) as usize;
        let Some(bar) = over_time.iter_mut().rev().nth(age) else {
            continue;
        };

        let source = event.from.map(|from| sources.entry(from).or_insert(0_u64));
        let service = event
            .service
            .as_deref()
            .map(|service| services.entry(service).or_insert(0_u64));

        for sum in [Some(bar), source, service].into_iter().flatten() {
            *sum = sum.saturating_add(event.count);
        }
    }

    let oldest = app
        .log
        .get(app.log.numbers().start)
        .filter(|_| app.log.has_gap());

    let reach = oldest
        .map(|oldest| now - oldest.event.time.as_second())
        .filter(|age| *age < step * i64::from(bars));
    Figures {
        counted: now,
        over_time,
        sources: top(sources),
        services: top(services),
        reach,
    }
}

fn top<K: Ord + Copy + Hash + ToString>(counts: Counts<K>) -> Vec<(String, u64)> {
    let mut counts: Vec<(Reverse<u64>, K)> = counts
        .into_iter()
        .map(|(key, count)| (Reverse(count), key))
        .collect();

    if counts.len() > MAX_TOP {
        counts.select_nth_unstable(MAX_TOP);
        counts.truncate(MAX_TOP);
    }

    counts.sort_unstable();

    counts
        .into_iter()
        .map(|(Reverse(count), key)| (key.to_string(), count))
        .collect()
}

pub(super) fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let (sources, services) = if area.width >= 120 {
        (44, 34)
    } else {
        (25, 20)
    };

    let [time, left, right] = area.layout(&Layout::horizontal([
        Constraint::Fill(1),
        Constraint::Length(sources),
        Constraint::Length(if area.width >= 70 { services } else { 0 }),
    ]));

    let now = app.now.as_second();
    let window = WINDOW_SECONDS[app.events.charts.window];
    let step = step_seconds(window, time.width.saturating_sub(4));
    let bars = widgets::to_u16((window / step) as usize).max(1);
    let kept = app.events.charts.figures.take().filter(|figures| {
        figures.over_time.len() == usize::from(bars) && figures.counted / step == now / step
    });
    let figures = kept.unwrap_or_else(|| count(app, bars, step));

    let title = format!(
        "Last {}: {}",
        short_duration(figures.reach.unwrap_or(window)),
        short_count(widgets::sum(&figures.over_time))
    );

    let peak = figures.over_time.iter().copied().max().unwrap_or(0);
    let inner = widgets::pane(
        frame,
        time,
        &title,
        &format!("peak {}/{}", short_count(peak), short_duration(step)),
    );

    let [chart, axis] = widgets::split_bottom(inner, 1);

    // Spread over the whole width. Anything at all gets the lowest bar.
    let eighths = u128::from(chart.height) * 8;
    let height = |column: u16| {
        let value =
            figures.over_time[usize::from(column) * usize::from(bars) / usize::from(chart.width)];
        (u128::from(value) * eighths).div_ceil(peak.max(1).into()) as u64
    };

    frame.render_widget(
        Sparkline::default()
            .data((0..chart.width).map(height))
            .max(eighths as u64)
            .style(theme::ACCENT),
        chart,
    );

    frame.render_widget(
        cell(format!("-{}", short_duration(window)), theme::FAINT),
        axis,
    );
    frame.render_widget(cell("now", theme::FAINT).into_right_aligned_line(), axis);
    draw_top(frame, left, "Top sources", &figures.sources);
    draw_top(frame, right, "Top ports", &figures.services);
    app.events.charts.figures = Some(figures);
}

fn draw_top(frame: &mut Frame<'_>, area: Rect, title: &str, counts: &[(String, u64)]) {
    let inner = widgets::pane(frame, area, title, "");
    let widest = counts.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let name_width = widgets::to_u16(widest).min(inner.width.saturating_sub(5));
    let most = counts.first().map_or(1, |(_, count)| *count).max(1);

    for ((name, count), row) in counts.iter().zip(inner.rows()) {
        let widths = [
            Constraint::Length(name_width),
            Constraint::Fill(1),
            Constraint::Length(5),
        ];

        let [label, bar, number] = row.layout(&Layout::horizontal(widths));
        let room = u128::from(bar.width.saturating_sub(1));
        let length = if room < 4 {
            0
        } else {
            (u128::from(*count) * room).div_ceil(most.into())
        };

        frame.render_widget(truncate(cell(name, theme::PLAIN), label.width), label);

        frame.render_widget(
            cell(format!(" {}", "━".repeat(length as usize)), theme::ACCENT),
            bar,
        );

        frame.render_widget(
            cell(short_count(*count), theme::STRONG).into_right_aligned_line(),
            number,
        );
    }
}
