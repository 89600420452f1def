//! Turns a captured screen into an SVG that follows the reader's light or dark theme.
//!
//! Lines and bars are drawn as shapes, since fonts leave gaps between them.

use std::fmt::Write;

const WIDTH: usize = 9;
const HEIGHT: usize = 20;
const MARGIN: usize = 12;

const STYLE: &str = "svg{color:#e6e6e6}.paper{fill:#1c1c1c}\
    @media(prefers-color-scheme:light){svg{color:#1c1c1c}.paper{fill:#fafafa}}\
    text{font:15px 'DejaVu Sans Mono',Menlo,Consolas,monospace;white-space:pre}.bold{font-weight:700}";

#[derive(Clone, Copy, Default, PartialEq)]
struct CellStyle {
    foreground: Option<u8>,
    background: Option<u8>,
    is_bold: bool,
}

pub(crate) fn draw(screen: &str) -> String {
    let rows = cells(screen);
    let width = rows.iter().map(Vec::len).max().unwrap_or(0) * WIDTH + 2 * MARGIN;
    let height = rows.len() * HEIGHT + 2 * MARGIN;
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" height=\"{height}\">\n\
         <style>{STYLE}</style>\n<rect class=\"paper\" width=\"100%\" height=\"100%\" rx=\"8\"/>\n"
    );

    for (row, cells) in rows.iter().enumerate() {
        let mut x = MARGIN;
        let y = MARGIN + row * HEIGHT;
        for run in cells.chunk_by(|(_, one), (_, other)| one.background == other.background) {
            let background = run[0].1.background;
            if background.is_some() {
                let _ = write!(
                    svg,
                    "<path d=\"M{x} {y}h{}v{HEIGHT}H{x}z\" fill=\"{}\"/>",
                    run.len() * WIDTH,
                    colour(background)
                );
            }

            let words = run.chunk_by(|&(one, style), &(other, next)| {
                style == next && are_one_word(one, other)
            });
            for word in words {
                svg += &draw_word(word, x, y);
                x += word.len() * WIDTH;
            }
        }

        svg += "\n";
    }

    svg + "</svg>\n"
}

fn are_one_word(one: char, other: char) -> bool {
    one.is_ascii_graphic() && other.is_ascii_graphic() || one == other && "─━".contains(one)
}

fn draw_word(word: &[(char, CellStyle)], x: usize, y: usize) -> String {
    let (first, style) = word[0];
    let width = word.len() * WIDTH;
    let foreground = colour(style.foreground);
    let middle = y + HEIGHT / 2;
    let centre = x + WIDTH / 2;
    let right = x + width;
    let bottom = y + HEIGHT;

    let line = |path: String| {
        let weight = if "━┃".contains(first) { 3 } else { 1 };
        format!(
            "<path d=\"{path}\" fill=\"none\" stroke=\"{foreground}\" stroke-width=\"{weight}\"/>"
        )
    };

    let corner = |end_x: usize, end_y: usize| {
        line(format!(
            "M{end_x} {middle}Q{centre} {middle} {centre} {end_y}"
        ))
    };

    match first {
        ' ' => String::new(),
        '─' | '━' => line(format!("M{x} {middle}H{right}")),
        '│' | '┃' => line(format!("M{centre} {y}V{bottom}")),
        '╭' => corner(right, bottom),
        '╮' => corner(x, bottom),
        '╰' => corner(right, y),
        '╯' => corner(x, y),
        '▁'..='█' => {
            let top = bottom - (first as usize - '▁' as usize + 1) * HEIGHT / 8;
            format!("<path d=\"M{x} {top}H{right}V{bottom}H{x}z\" fill=\"{foreground}\"/>")
        }
        _ => {
            let text: String = word.iter().map(|(character, _)| character).collect();
            let text = text.replace('&', "&amp;").replace('<', "&lt;");
            let class = if style.is_bold { " class=\"bold\"" } else { "" };
            format!(
                "<text x=\"{x}\" y=\"{}\" textLength=\"{width}\" fill=\"{foreground}\"{class}>{text}</text>",
                bottom - 5
            )
        }
    }
}

/// Splits a screen into styled characters, by tmux's escape sequences. Of the 256 colours, the UI
/// uses only the 240 that no theme changes.
fn cells(screen: &str) -> Vec<Vec<(char, CellStyle)>> {
    let mut style = CellStyle::default();
    let row = |line: &str| {
        let mut cells = Vec::new();
        for (place, part) in line.split("\x1b[").enumerate() {
            // What comes before the first escape sequence is all text.
            let (codes, text) = match part.split_once('m') {
                Some(split) if place > 0 => split,
                _ => ("", part),
            };

            let mut codes = codes.split(';').filter_map(|code| code.parse::<u8>().ok());
            while let Some(code) = codes.next() {
                match code {
                    0 => style = CellStyle::default(),
                    1 | 22 => style.is_bold = code == 1,
                    38 => style.foreground = codes.nth(1),
                    48 => style.background = codes.nth(1),
                    39 => style.foreground = None,
                    49 => style.background = None,
                    _ => {}
                }
            }

            cells.extend(text.chars().map(|character| (character, style)));
        }

        cells
    };

    screen.lines().map(row).collect()
}

fn colour(index: Option<u8>) -> String {
    let level = |step: u8| if step == 0 { 0 } else { 55 + 40 * step };
    match index.and_then(|index| index.checked_sub(16)) {
        None => "currentColor".to_owned(),
        Some(grey @ 216..) => format!("#{0:02x}{0:02x}{0:02x}", 8 + 10 * (grey - 216)),
        Some(cube) => {
            format!(
                "#{:02x}{:02x}{:02x}",
                level(cube / 36),
                level(cube / 6 % 6),
                level(cube % 6)
            )
        }
    }
}
