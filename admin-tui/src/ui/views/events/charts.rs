//! Events over time, and their top sources and services.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

use protocol::event::Kind;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::widgets::Sparkline;

use crate::ui::context::Context;
use crate::ui::theme;
use crate::ui::widgets::{self, cell, short_count, short_duration, to_u16, truncate, widest};

const WINDOW_SECONDS: [i64; 3] = [300, 3600, 86_400];
const MAX_TOP: usize = 12;

/// The default hasher would take half of a frame's time.
type Counts<K> = HashMap<K, u64, foldhash::fast::RandomState>;

#[derive(Default)]
pub(super) struct Charts {
    /// An index into [`WINDOW_SECONDS`].
    window: usize,
    /// Kept between frames, since counting is slow.
    figures: Option<Figures>,
    is_outdated: bool,
}

/// How the window is divided into bars.
#[derive(Clone, Copy)]
struct TimeScale {
    window_seconds: i64,
    bar_seconds: i64,
    bars: u16,
}

struct Figures {
    /// The Unix time at which they were counted.
    counted_at: i64,
    over_time: Vec<u64>,
    sources: Vec<(String, u64)>,
    services: Vec<(String, u64)>,
    /// The age of the oldest event that is held, if older ones are missing from the window.
    covered_seconds: Option<i64>,
}

impl Charts {
    pub(super) fn next_window(&mut self) {
        self.window = (self.window + 1) % WINDOW_SECONDS.len();
        self.recount_at_next_frame();
    }

    pub(super) fn recount_at_next_frame(&mut self) {
        self.figures = None;
    }

    /// For frequent changes, so that no key and no flood of events waits for the count.
    pub(super) fn recount_at_next_tick(&mut self) {
        self.is_outdated = true;
    }

    pub(super) fn tick(&mut self) {
        if std::mem::take(&mut self.is_outdated) {
            self.recount_at_next_frame();
        }
    }

    /// Charts the events that have these numbers in the log.
    pub(super) fn draw(
        &mut self,
        frame: &mut Frame<'_>,
        area: Rect,
        numbers: &VecDeque<i64>,
        context: &Context,
    ) {
        let (sources_width, services_width) = match area.width {
            120.. => (44, 34),
            70.. => (25, 20),
            _ => (25, 0),
        };
        let [over_time, sources, services] = area.layout(&Layout::horizontal([
            Constraint::Fill(1),
            Constraint::Length(sources_width),
            Constraint::Length(services_width),
        ]));

        let scale = TimeScale::new(
            WINDOW_SECONDS[self.window],
            over_time.width.saturating_sub(4),
        );
        let now = context.now.as_second();
        self.figures.take_if(|figures| !figures.fit(scale, now));
        let figures = self
            .figures
            .get_or_insert_with(|| Figures::count(numbers, scale, context));

        draw_over_time(frame, over_time, figures, scale);
        draw_top(frame, sources, "Top sources", &figures.sources);
        draw_top(frame, services, "Top ports", &figures.services);
    }
}

impl TimeScale {
    /// Bars cover whole numbers of seconds, so that steady traffic draws a level line.
    fn new(window_seconds: i64, max_bars: u16) -> Self {
        let bar_seconds = (window_seconds as u64).div_ceil(max_bars.max(1).into()) as i64;
        Self {
            window_seconds,
            bar_seconds,
            bars: to_u16((window_seconds / bar_seconds) as usize).max(1),
        }
    }

    /// How many bars lie between two Unix times.
    fn bars_between(self, earlier: i64, later: i64) -> i64 {
        later / self.bar_seconds - earlier / self.bar_seconds
    }
}

impl Figures {
    fn count(numbers: &VecDeque<i64>, scale: TimeScale, context: &Context) -> Self {
        let log = &context.events;
        let now = context.now.as_second();
        let mut over_time = vec![0_u64; scale.bars.into()];
        let mut sources = Counts::default();
        let mut services = Counts::default();

        for logged in numbers.iter().filter_map(|&number| log.get(number)) {
            let event = &logged.event;
            if event.kind == Kind::Skipped {
                continue;
            }

            let age = scale.bars_between(event.time.as_second(), now).max(0);
            let Some(bar) = over_time.iter_mut().nth_back(age as usize) else {
                continue;
            };

            let add_to = |sum: &mut u64| *sum = sum.saturating_add(event.count);
            add_to(bar);
            if let Some(from) = event.from {
                add_to(sources.entry(from).or_default());
            }
            if let Some(service) = event.service.as_deref() {
                add_to(services.entry(service).or_default());
            }
        }

        let charted_seconds = scale.bar_seconds * i64::from(scale.bars);
        let covered_seconds = log
            .get(log.numbers().start)
            .map(|oldest| now - oldest.event.time.as_second())
            .filter(|age| log.has_older() && *age < charted_seconds);

        Self {
            counted_at: now,
            over_time,
            sources: top(sources),
            services: top(services),
            covered_seconds,
        }
    }

    /// Whether they have the scale's bars, and the newest of those is still the current one.
    fn fit(&self, scale: TimeScale, now: i64) -> bool {
        self.over_time.len() == usize::from(scale.bars)
            && scale.bars_between(self.counted_at, now) == 0
    }
}

/// The greatest counts, in falling order.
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

fn draw_over_time(frame: &mut Frame<'_>, area: Rect, figures: &Figures, scale: TimeScale) {
    let period = short_duration(figures.covered_seconds.unwrap_or(scale.window_seconds));
    let total = short_count(widgets::sum(&figures.over_time));
    let title = format!("Last {period}: {total}");
    let peak = figures.over_time.iter().copied().max().unwrap_or(0);
    let remark = format!(
        "peak {}/{}",
        short_count(peak),
        short_duration(scale.bar_seconds)
    );

    let inner = widgets::pane(frame, area, &title, &remark);
    let [chart, axis] = widgets::split_bottom(inner, 1);

    // The bars are stretched over the whole width, and any count above zero is visible.
    let eighths = u128::from(chart.height) * 8;
    let height = |column: u16| {
        let bar = usize::from(column) * usize::from(scale.bars) / usize::from(chart.width);
        let value = figures.over_time[bar];
        (u128::from(value) * eighths).div_ceil(peak.max(1).into()) as u64
    };

    frame.render_widget(
        Sparkline::default()
            .data((0..chart.width).map(height))
            .max(eighths as u64)
            .style(theme::ACCENT),
        chart,
    );

    let start = format!("-{}", short_duration(scale.window_seconds));
    frame.render_widget(cell(start, theme::FAINT), axis);
    frame.render_widget(cell("now", theme::FAINT).into_right_aligned_line(), axis);
}

fn draw_top(frame: &mut Frame<'_>, area: Rect, title: &str, counts: &[(String, u64)]) {
    let inner = widgets::pane(frame, area, title, "");
    let name_width =
        to_u16(widest(counts, |(name, _)| name.len())).min(inner.width.saturating_sub(5));
    let greatest = counts.first().map_or(1, |(_, count)| *count).max(1);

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
            (u128::from(*count) * room).div_ceil(greatest.into())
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
