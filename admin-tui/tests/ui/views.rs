//! What holds for every view and dialog.

use admin_tui::ui::Settings;
use ratatui::style::{Color, Modifier};

use crate::harness::{Ui, settings};
use crate::sample;

/// Each screen, and the keys that lead to it from the fleet.
const VIEWS: &[(&str, &str)] = &[
    ("fleet", "jjj k"),
    ("rules", "jjj<Enter>j"),
    ("plan", "3"),
    ("progress", "3dy"),
    ("history", "4jj"),
    ("events", "5"),
    ("bans", "6"),
    ("access", "7"),
    ("policy", "7<Right>"),
    ("audit", "7<Left>"),
];

const DIALOGS: &[(&str, &str)] = &[
    ("firewall", "jv"),
    ("event", "5v"),
    ("login", "L<Up>pass"),
    ("first_login", "L<Down><Enter>smc.example:7443"),
    ("help", "jjj<Enter>?"),
    ("new_rule", "jjj<Enter>aadmin<Tab>tcp/8443<Tab>off"),
    ("edit_rule", "<Enter>je"),
    ("delete_rule", "jjj<Enter>d"),
    ("trace", "jjj<Enter>t198.51.100.7<Tab>tcp/22"),
    ("save", "jjj<Enter>jJdys"),
    ("text_diff", "3t"),
    ("options", "3oweb-1<Tab>10<Tab>5m"),
    ("confirm_deploy", "3d"),
    ("aborted", "4jj<Enter>"),
    ("ban", "5b"),
    ("explain", "7xreq<Tab><Enter>"),
];

/// Opens each view and dialog in a new app, and checks it.
fn for_each_screen(
    settings: &Settings,
    prepare: fn(&mut Ui),
    mut check: impl FnMut(&str, &mut Ui),
) {
    for &(name, keys) in VIEWS.iter().chain(DIALOGS) {
        check(name, Ui::with(settings.clone(), prepare).keys(keys));
    }
}

#[test]
fn each_looks_as_reviewed() {
    for_each_screen(
        &settings(),
        |_| {},
        |name, ui| {
            let mut screens = ui.screen();
            if VIEWS.iter().any(|(view, _)| *view == name) {
                screens += &format!("\n{}", ui.screen_of(160, 50));
            }
            insta::assert_snapshot!(name, screens);
        },
    );
}

#[test]
fn each_survives_any_size() {
    for_each_screen(
        &settings(),
        |_| {},
        |name, ui| {
            let before = ui.screen();
            for width in [0, 1, 7, 39, 40, 41, 59, 70, 111, 300] {
                for height in [0, 1, 9, 10, 11, 13, 21, 33, 70] {
                    ui.buffer(width, height);
                }
            }
            assert_eq!(ui.screen(), before, "{name}");
        },
    );

    assert!(Ui::new().screen_of(39, 24).contains("needs 40x10"));
}

#[test]
fn without_colour_the_text_is_the_same_and_the_selection_shows() {
    let monochrome = Settings {
        colour: false,
        ..settings()
    };
    for_each_screen(
        &monochrome,
        |_| {},
        |name, ui| {
            let cells = ui.buffer(80, 24).content;
            assert!(
                cells
                    .iter()
                    .all(|cell| (cell.fg, cell.bg) == (Color::Reset, Color::Reset)),
                "{name}"
            );

            assert!(
                cells
                    .iter()
                    .any(|cell| cell.modifier.contains(Modifier::REVERSED)),
                "{name}"
            );
        },
    );

    assert_eq!(Ui::with(monochrome, |_| {}).screen(), Ui::new().screen());
}

/// Relative luminance, as WCAG defines it, of one of the terminal's 240 fixed colours.
fn luminance(colour: Color) -> Option<f64> {
    let Color::Indexed(index @ 16..) = colour else {
        assert_eq!(colour, Color::Reset);
        return None;
    };

    let levels = match index - 16 {
        grey @ 216.. => [(grey - 216) * 10 + 8; 3],
        cube => [cube / 36, cube / 6 % 6, cube % 6]
            .map(|level| if level == 0 { 0 } else { level * 40 + 55 }),
    };

    let [red, green, blue] =
        levels.map(|level| ((f64::from(level) / 255.0 + 0.055) / 1.055).powf(2.4));
    Some(0.2126 * red + 0.7152 * green + 0.0722 * blue)
}

#[test]
fn every_colour_has_a_contrast_of_three_on_white_and_on_dark_grey() {
    for_each_screen(
        &settings(),
        |_| {},
        |name, ui| {
            for cell in ui.buffer(80, 24).content {
                for (foreground, background) in [(0.0, 1.0), (1.0, 0.013)] {
                    let foreground = luminance(cell.fg).unwrap_or(foreground) + 0.05;
                    let background = luminance(cell.bg).unwrap_or(background) + 0.05;
                    assert!(
                        (foreground / background).max(background / foreground) >= 3.0,
                        "{name}: {cell:?}"
                    );
                }
            }
        },
    );
}

#[test]
fn no_control_character_reaches_the_screen() {
    const HOSTILE: &str = "a\x1b[2J\u{9b}31m\x07\r\u{202e}\u{2066}z";

    let add_control_characters = |ui: &mut Ui| {
        for firewall in &mut ui.smc.firewalls {
            firewall.labels.insert(HOSTILE.into(), HOSTILE.into());
            firewall.problem = Some(HOSTILE.into());
        }

        ui.smc.firewalls[4].id += HOSTILE;
        ui.smc
            .events
            .push(sample::packet(HOSTILE, "192.0.2.1", HOSTILE, 1).with_message(HOSTILE));

        let group = &mut ui.smc.plan.groups[0];
        group.title = HOSTILE.into();
        group.text_diff = HOSTILE.into();
        group.warnings = vec![HOSTILE.into()];
        ui.smc
            .store(&sample::CONFIGURATION.replace("the shop's", "\\u001b]0;x\\u0007\\u202e"));
    };

    let mut replaced = 0;
    for_each_screen(&settings(), add_control_characters, |name, ui| {
        let screen = ui.screen_of(160, 50);
        assert_eq!(text::printable_lines(&screen), screen, "{name}");
        replaced += usize::from(screen.contains('\u{fffd}'));
    });
    assert!(replaced >= 8, "{replaced}");
}

#[test]
fn random_keys_never_panic_and_change_nothing_when_read_only() {
    let named = [
        "<Enter>",
        "<Enter>",
        "<Esc>",
        "<Esc>",
        "<Tab>",
        "<Up>",
        "<Down>",
        "<Left>",
        "<Right>",
        "<PgDn>",
        "<Backspace>",
        "<C-w>",
    ];

    let letters = "1234567abcdefhijkopqrstuvwxyyyAEGJKL/? é漢!,["
        .chars()
        .map(String::from);
    let keys: Vec<String> = letters.chain(named.map(String::from)).collect();
    let mut changes = 0;
    let mut changes_when_read_only = 0;

    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let read_only = seed % 2 == 1;
        let mut ui = Ui::with(
            Settings {
                read_only,
                ..settings()
            },
            |_| {},
        );
        ui.keys(["jjj<Enter>", "3d", "5", "6d"][seed as usize / 2 % 4]);

        for step in 0..400 {
            ui.keys(&keys[random.usize(..keys.len())]);
            if step % 10 == 0 {
                ui.wait(1).buffer(random.u16(30..100), random.u16(8..30));
            }
        }

        if read_only {
            changes_when_read_only += ui.smc.changes.len();
        } else {
            changes += ui.smc.changes.len();
        }
    }

    assert!(changes > 0);
    assert_eq!(changes_when_read_only, 0);
}
