//! The bans in force, and the form that sets one.

use ipnet::IpNet;
use protocol::deploy::{Ban, BanOutcome, SetBan};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Delete};
use ratatui::layout::Rect;
use space::Result;

use super::{Screen, View};
use crate::client::wording::{self, counted, short_list};
use crate::ui::app::Remote;
use crate::ui::dialog::Purpose;
use crate::ui::keys::bind;
use crate::ui::widgets::{self, Column, Cursor, Field, Form, WordFilter, cell, short_duration};
use crate::ui::{App, Change, Query, theme};

pub(super) const VIEW: View = View {
    tab: 5,
    about: "A ban drops all traffic from an address on all of your organisation's firewalls, open connections too. It needs no deployment.",
    keys: &[
        bind(
            &[Char('a'), Char('b')],
            "ban",
            "Ban an address or a network",
            |app| open_form(app, "", ""),
        )
        .changing(),
        bind(&[Char('d'), Delete], "lift", "Lift the ban", lift)
            .changing()
            .hinted_if(|app| app.bans.selected().is_some()),
    ],
    draw,
    scroll: |app, motion| app.bans.cursor.scroll(motion, app.bans.shown.len()),
    load,
    poll: Some(load),
    filter: Some(arrange),
};

#[derive(Default)]
pub(crate) struct Bans {
    bans: Remote<Vec<Ban>>,
    shown: Vec<usize>,
    cursor: Cursor,
}

impl Bans {
    fn selected(&self) -> Option<&Ban> {
        self.bans
            .value
            .as_ref()?
            .get(*self.shown.get(self.cursor.selected)?)
    }
}

fn load(app: &mut App) {
    if app.bans.bans.begin() {
        app.ask(Query::Bans);
    }
}

pub(crate) fn loaded(app: &mut App, bans: Result<Vec<Ban>>) {
    app.bans.bans.settle(bans);
    arrange(app);
}

fn arrange(app: &mut App) {
    let words = |ban: &Ban| format!("{} {} {}", ban.address, ban.author, ban.reason);
    app.bans.shown = WordFilter::new(app.filter(Screen::Bans))
        .select(app.bans.bans.value.as_deref().unwrap_or_default(), words);
    app.bans
        .cursor
        .select(app.bans.cursor.selected, app.bans.shown.len());
}

/// A host's address needs no prefix length.
fn name(address: IpNet) -> String {
    if address.prefix_len() == address.max_prefix_len() {
        address.addr().to_string()
    } else {
        address.to_string()
    }
}

pub(super) fn open_form(app: &mut App, address: &str, reason: &str) {
    let fields = vec![
        Field::new(
            "address",
            "Address",
            "An address, or a network such as 192.0.2.0/24",
        )
        .with_text(address),
        Field::new("for", "For", "Such as 10m, 1h or 7d")
            .choice(["1h", "24h", "7d", "ever", "10m"]),
        Field::new(
            "reason",
            "Reason",
            "For the list of bans and the audit trail",
        )
        .with_text(reason),
    ];

    app.open_form(Purpose::Ban, Form::new("Ban", "ban", fields));
}

/// The request that the form stands for. The form's note says what it would do.
pub(crate) fn read_form(app: &mut App) -> Option<SetBan> {
    let organisation = app.organisation.clone();
    let (_, form) = app.form()?;
    let address =
        console::parse_network(&form.value("address")).map_err(|advice| ("address", advice));

    let seconds = match form.value("for").as_str() {
        "ever" => Ok(None),
        time => humantime::parse_duration(time)
            .ok()
            .map(|time| time.as_secs())
            .filter(|seconds| *seconds > 0)
            .map(Some)
            .ok_or(("for", "Write a time such as 1h, or `ever`.".to_owned())),
    };

    let (address, seconds) =
        form.show_validation(address.and_then(|address| Ok((address, seconds?))))?;
    let lasting = seconds.map_or("until it is lifted".to_owned(), |_| {
        format!("for {}", form.value("for"))
    });

    let ban = SetBan {
        organisation,
        address,
        lift: false,
        force: false,
        seconds,
        reason: form.value("reason"),
    };

    let fleet = app.fleet.all().iter().filter(|firewall| {
        ban.organisation
            .as_ref()
            .is_none_or(|ours| *ours == firewall.organisation)
    });

    let covered = fleet
        .clone()
        .filter(|firewall| firewall.addresses.iter().any(|own| address.contains(own)));
    let covered: Vec<&String> = covered.map(|firewall| &firewall.id).collect();

    let mut note = vec![(
        theme::PLAIN,
        format!(
            "On {}: drop all traffic from {} {lasting}, open connections too.",
            counted(fleet.count(), "firewall"),
            name(address)
        ),
    )];

    note.extend(covered.first().map(|_| {
        (
            theme::BAD,
            format!("! That covers your own {}.", short_list(&covered)),
        )
    }));
    app.form()?.1.note = note;

    Some(ban)
}

pub(crate) fn submit(app: &mut App) {
    let (Some(ban), Some((_, form))) = (read_form(app), app.form()) else {
        return;
    };

    let text = form.note.clone();
    app.confirm(format!("Ban {}?", name(ban.address)), text, "ban", |app| {
        app.form()
            .into_iter()
            .for_each(|(_, form)| form.is_busy = true);
        app.change(Change::Ban(ban));
    });
}

fn lift(app: &mut App) {
    let Some(Ban {
        organisation,
        address,
        ..
    }) = app.bans.selected().cloned()
    else {
        return;
    };

    let request = SetBan {
        organisation: Some(organisation),
        address,
        lift: true,
        force: false,
        seconds: None,
        reason: String::new(),
    };

    let text = vec![(
        theme::PLAIN,
        "Its traffic meets the rules again, as any other does.".to_owned(),
    )];

    app.confirm(
        format!("Lift the ban on {}?", name(address)),
        text,
        "lift it",
        |app| app.change(Change::Ban(request)),
    );
}

pub(crate) fn set(app: &mut App, address: IpNet, lift: bool, outcome: Result<BanOutcome>) {
    let outcome = match outcome {
        Ok(outcome) => outcome,
        Err(error) if lift => return app.fail(None, "The ban is not lifted", &error),
        Err(error) => return app.fail(Some(Purpose::Ban), "Not banned", &error),
    };

    if !lift && app.waiting_form(&Purpose::Ban).is_some() {
        app.close_form();
    }

    let words = format!(
        "{} {}: {}.",
        if lift { "Unbanned" } else { "Banned" },
        name(address),
        wording::ban(&outcome)
    );

    match outcome.refusing.is_empty() {
        true => app.tell(words),
        false => app.show("Not on every firewall", vec![(theme::WARNING, words)]),
    }

    load(app);
}

fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let Bans {
        bans,
        shown,
        cursor,
    } = &mut app.bans;

    let remark = bans
        .value
        .as_ref()
        .map(|bans| format!("{} in force", bans.len()))
        .unwrap_or_default();

    let inner = widgets::pane(frame, area, "Bans", &remark);
    let bans = match bans.value.as_deref() {
        None => return widgets::loading_or_error(frame, inner, bans.error.as_ref()),
        Some([]) => {
            return widgets::empty_state(
                frame,
                inner,
                "No address is banned.",
                "a bans one; so does b on an event in 5 Events.",
            );
        }
        Some(_) if shown.is_empty() => return widgets::nothing_matches(frame, inner),
        Some(bans) => bans,
    };

    let is_ipv6 = bans.iter().any(|ban| ban.address.addr().is_ipv6());
    let columns = [
        Column::fixed(
            "ADDRESS",
            if is_ipv6 {
                (inner.width / 3).min(43)
            } else {
                18
            },
        ),
        Column::fixed("ENDS", 8),
        Column::fixed("SET", 8),
        Column::fitted(
            "BY",
            bans.iter().map(|ban| ban.author.len()).max().unwrap_or(0),
            inner.width / 6,
        ),
        Column::fill("REASON", 1),
    ];

    let now = app.now.as_second();
    widgets::table(frame, inner, columns, Some(cursor), shown.len(), |row| {
        let ban = &bans[shown[row]];
        [
            cell(name(ban.address), theme::STRONG),
            cell(
                ban.expires.map_or("never".to_owned(), |end| {
                    format!("in {}", short_duration(end.as_second() - now))
                }),
                theme::PLAIN,
            ),
            cell(
                format!("{} ago", short_duration(now - ban.time.as_second())),
                theme::FAINT,
            ),
            cell(&ban.author, theme::PLAIN),
            cell(&ban.reason, theme::PLAIN),
        ]
    });
}
