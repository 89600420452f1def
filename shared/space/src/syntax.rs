//! The cursor that the query and policy parsers share.

use std::ops::Range;

use text::Diagnostic;

/// Levels of brackets. It bounds the parsers' recursion, and with it that of everything that walks
/// their trees.
const MAX_NESTING: usize = 32;

pub(crate) type Parsed<T> = Result<T, Diagnostic>;

pub(crate) const AND: &[&str] = &["∧", "^", "&&", "and"];
pub(crate) const OR: &[&str] = &["∨", "||", "or"];
pub(crate) const NOT: &[&str] = &["¬", "!", "not"];

/// A position in a text that is being parsed. It skips white space and `#` comments.
pub(crate) struct Cursor<'a> {
    file: &'a str,
    source: &'a str,
    /// The start of the next token.
    position: usize,
    /// The end of the token before it.
    consumed: usize,
    nesting: usize,
    /// The custom coordinators and algorithms that the text may name. None allows any name.
    pub(crate) custom_names: Option<&'a [String]>,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(file: &'a str, source: &'a str) -> Self {
        let mut cursor = Self {
            file,
            source,
            position: 0,
            consumed: 0,
            nesting: 0,
            custom_names: None,
        };
        cursor.advance(0);

        cursor
    }

    pub(crate) fn position(&self) -> usize {
        self.position
    }

    /// From `start` to the end of the last token.
    pub(crate) fn since(&self, start: usize) -> Range<usize> {
        start..self.consumed.max(start)
    }

    pub(crate) fn rest(&self) -> &'a str {
        &self.source[self.position..]
    }

    /// Moves past a token, and past the space and comments after it.
    fn advance(&mut self, length: usize) {
        self.consumed = self.position + length;
        let mut rest = self.source[self.consumed..].trim_start();
        while rest.starts_with('#') {
            rest = rest
                .split_once('\n')
                .map_or("", |(_, after)| after)
                .trim_start();
        }

        self.position = self.source.len() - rest.len();
    }

    /// The word that comes next, which may be empty.
    pub(crate) fn peek_word(&self) -> &'a str {
        let rest = self.rest();
        let end = rest.find(|character| !is_word_character(character));
        &rest[..end.unwrap_or(rest.len())]
    }

    /// Whether a symbol, or a keyword in any case, comes next.
    pub(crate) fn at(&self, token: &str) -> bool {
        if token.chars().all(is_word_character) {
            self.peek_word().eq_ignore_ascii_case(token)
        } else {
            self.rest().starts_with(token)
        }
    }

    /// Moves past `token` if it comes next, and says whether it did.
    pub(crate) fn eat(&mut self, token: &str) -> bool {
        let found = self.at(token);
        if found {
            self.advance(token.len());
        }
        found
    }

    pub(crate) fn eat_any(&mut self, tokens: &[&str]) -> bool {
        tokens.iter().any(|token| self.eat(token))
    }

    /// Looks ahead: runs `look` on a copy of the cursor.
    pub(crate) fn ahead(&self, look: impl FnOnce(&mut Self) -> bool) -> bool {
        look(&mut Self { ..*self })
    }

    pub(crate) fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    /// Fails unless the text ends here. `otherwise` says what else could have followed.
    pub(crate) fn expect_end(&self, otherwise: &str) -> Parsed<()> {
        if self.rest().is_empty() {
            Ok(())
        } else {
            Err(self.expected(otherwise))
        }
    }

    pub(crate) fn word(&mut self, what: &str) -> Parsed<&'a str> {
        let word = self.peek_word();
        if word.is_empty() {
            return Err(self.expected(what));
        }
        self.advance(word.len());
        Ok(word)
    }

    /// A word, or any text in double quotes (with JSON's escapes) or in single quotes.
    pub(crate) fn name(&mut self, what: &str) -> Parsed<String> {
        match self.quoted()? {
            Some(text) => Ok(text),
            None => self.word(what).map(str::to_owned),
        }
    }

    /// The quoted text that comes next, or None if no quote does.
    pub(crate) fn quoted(&mut self) -> Parsed<Option<String>> {
        let rest = self.rest();
        let found = if let Some(inner) = rest.strip_prefix('\'') {
            let end = inner
                .find(['\'', '\n'])
                .filter(|&end| inner[end..].starts_with('\''));
            end.map(|end| (inner[..end].to_owned(), end + 2))
        } else if rest.starts_with('"') {
            let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
            strings
                .next()
                .and_then(Result::ok)
                .map(|text| (text, strings.byte_offset()))
        } else {
            return Ok(None);
        };

        let (text, length) = found.ok_or_else(|| {
            self.error(
                self.position..self.source.len(),
                "this text has no closing quote, or a bad escape",
            )
        })?;
        self.advance(length);

        Ok(Some(text))
    }

    /// One or more items with a separator between them.
    pub(crate) fn separated<T>(
        &mut self,
        separators: &[&str],
        mut item: impl FnMut(&mut Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat_any(separators) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Runs `inner` one level of brackets deeper.
    pub(crate) fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.nesting == MAX_NESTING {
            return Err(self.error(
                self.next_token(),
                format!("this nests more than {MAX_NESTING} deep"),
            ));
        }

        self.nesting += 1;
        let result = inner(self);
        self.nesting -= 1;
        result
    }

    pub(crate) fn expected(&self, what: &str) -> Diagnostic {
        match &self.source[self.next_token()] {
            "" => self.error(
                self.consumed..self.consumed,
                format!("expected {what}, but the text ends"),
            ),
            found => self.error(
                self.next_token(),
                format!("expected {what}, found `{found}`"),
            ),
        }
    }

    /// As [`Self::expected`], with a suggestion if the next word is close to a known one.
    pub(crate) fn expected_among(&self, what: &str, known: &[&str]) -> Diagnostic {
        match text::nearest(self.peek_word(), known.iter().copied()) {
            Some(word) => self
                .expected(what)
                .with_help(format!("did you mean `{word}`?")),
            None => self.expected(what),
        }
    }

    pub(crate) fn error(&self, span: Range<usize>, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(self.file, self.source, span, message)
    }

    fn next_token(&self) -> Range<usize> {
        let symbol = self.rest().chars().next().map_or(0, char::len_utf8);
        self.position..self.position + self.peek_word().len().max(symbol)
    }
}

fn is_word_character(character: char) -> bool {
    (character.is_alphanumeric() && character != 'ᶜ') || "_-+.@/".contains(character)
}

/// Writes any text as a literal for a query or an access rule.
pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Writes a name, with quotes only where it needs them.
pub(crate) fn quote_if_needed(name: &str) -> String {
    let keyword = ["and", "or", "not", "RULE", "ALL", "-"]
        .iter()
        .any(|word| name.eq_ignore_ascii_case(word));
    if !name.is_empty() && !keyword && name.chars().all(is_word_character) {
        name.to_owned()
    } else {
        quote(name)
    }
}
