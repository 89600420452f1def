//! Cuts a file in nft's syntax into statements and blocks. What they mean is left to nft.

use std::iter::Peekable;
use std::sync::Arc;
use std::vec::IntoIter;

use crate::Flaw;
use crate::import::Dump;
use crate::import::parsed::Location;

/// The deepest nesting of blocks.
const MAX_DEPTH: usize = 16;

/// The keywords after which braces hold a block of statements, and not a set of values.
const OBJECTS: [&str; 11] = [
    "table",
    "chain",
    "set",
    "map",
    "flowtable",
    "counter",
    "quota",
    "limit",
    "ct",
    "secmark",
    "synproxy",
];

/// Stands in a rule's words for the block of `jump { ... }`.
pub(super) const ANONYMOUS_CHAIN: &str = "{}";

pub(super) struct Statement {
    pub(super) location: Location,
    pub(super) words: Vec<String>,
    /// The statements in its braces. For a rule, those of the anonymous chain that it jumps to.
    pub(super) block: Option<Vec<Statement>>,
}

enum Token {
    Word(String),
    Comment(String),
    Newline,
}

struct Parser {
    file: Arc<str>,
    /// Each token, with the number of its line.
    tokens: Peekable<IntoIter<(Token, usize)>>,
}

pub(super) fn outline(dump: &Dump) -> Result<Vec<Statement>, Flaw> {
    let mut parser = Parser {
        file: dump.name.as_str().into(),
        tokens: tokens(&dump.text).into_iter().peekable(),
    };
    parser.block(None, false, 0)
}

/// The keyword that says what a statement is about, without any `add` before it, and the words
/// after it.
pub(super) fn split_keyword(words: &[String]) -> (&str, &[String]) {
    match words {
        [verb, kind, rest @ ..] if matches!(verb.as_str(), "add" | "create" | "insert") => {
            (kind, rest)
        }
        [kind, rest @ ..] => (kind, rest),
        [] => ("", words),
    }
}

fn tokens(text: &str) -> Vec<(Token, usize)> {
    let mut tokens = Vec::new();
    let mut rest = text;
    let mut line = 1;
    while let Some(first) = rest.chars().next() {
        let until = |is_end: &dyn Fn(char) -> bool| rest.find(is_end).unwrap_or(rest.len());
        let length = match first {
            '#' => until(&|c| c == '\n'),
            '"' => rest[1..].find('"').map_or(rest.len(), |end| end + 2),
            '\\' if rest[1..].trim_start_matches([' ', '\t']).starts_with('\n') => {
                until(&|c| c == '\n') + 1
            }
            _ => until(&|c| c.is_whitespace() || "{};,\"#".contains(c)).max(first.len_utf8()),
        };

        let (text, tail) = rest.split_at(length);
        let token = match first {
            '\n' => Some(Token::Newline),
            '#' if text.starts_with("#!") => None,
            '#' => Some(Token::Comment(text.trim_start_matches('#').trim().into())),
            _ if first.is_whitespace() || first == '\\' && text.ends_with('\n') => None,
            _ => Some(Token::Word(text.replace('\n', " "))),
        };
        tokens.extend(token.map(|token| (token, line)));
        rest = tail;
        line += text.matches('\n').count();
    }

    tokens
}

impl Parser {
    /// Reads up to the brace that closes the one on the line `opened`, or else to the end.
    fn block(
        &mut self,
        opened: Option<usize>,
        has_rules: bool,
        depth: usize,
    ) -> Result<Vec<Statement>, Flaw> {
        let mut statements = Vec::new();
        let mut comments = Vec::new();
        while let Some((token, line)) = self.tokens.next() {
            match token {
                Token::Comment(comment) => comments.push(comment),
                Token::Word(word) if word == "}" && opened.is_some() => return Ok(statements),
                Token::Word(word) if word == "}" => {
                    return Err(self.flaw(line, "this `}` closes nothing"));
                }
                Token::Word(_) if depth > MAX_DEPTH => {
                    return Err(self.flaw(line, "the blocks nest too deep"));
                }
                Token::Word(word) if word != ";" => {
                    let own = std::mem::take(&mut comments);
                    statements.push(self.statement(word, line, own, has_rules, depth)?);
                }
                Token::Word(_) | Token::Newline => {}
            }
        }

        opened.map_or(Ok(statements), |line| {
            Err(self.flaw(line, "this `{` is never closed"))
        })
    }

    fn statement(
        &mut self,
        first: String,
        line: usize,
        mut comments: Vec<String>,
        in_chain: bool,
        depth: usize,
    ) -> Result<Statement, Flaw> {
        let mut words = vec![first];
        let mut block = None;
        let mut braces = 0_usize;
        loop {
            let ends = |(token, _): &(Token, usize)| match token {
                Token::Word(word) => braces == 0 && (word == ";" || word == "}"),
                Token::Newline => braces == 0,
                Token::Comment(_) => false,
            };

            match self.tokens.next_if(|next| !ends(next)) {
                None if braces > 0 => return Err(self.flaw(line, "this `{` is never closed")),
                None => break,
                Some((Token::Newline, _)) => {}
                Some((Token::Comment(comment), _)) => comments.push(comment),
                Some((Token::Word(word), at)) => {
                    let (kind, _) = split_keyword(&words);
                    let is_object = !in_chain && OBJECTS.contains(&kind);
                    let is_jump = in_chain
                        && words
                            .last()
                            .is_some_and(|last| last == "jump" || last == "goto");

                    if word == "{" && braces == 0 && block.is_none() && (is_object || is_jump) {
                        block =
                            Some(self.block(Some(at), is_jump || kind == "chain", depth + 1)?);
                        if is_object {
                            break;
                        }
                        words.push(ANONYMOUS_CHAIN.into());
                        continue;
                    }

                    match word.as_str() {
                        "{" => braces += 1,
                        "}" => braces = braces.saturating_sub(1),
                        _ => {}
                    }
                    words.push(word);
                }
            }
        }

        let shown = words[..words.len().min(200)].join(" ").replace(" ,", ",");
        Ok(Statement {
            location: Location::new(&self.file, line, &shown, comments),
            words,
            block,
        })
    }

    fn flaw(&self, line: usize, message: &str) -> Flaw {
        Flaw::new(format!("{}:{line}: {message}", self.file))
    }
}
