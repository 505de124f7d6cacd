//! A mistake in the configuration file: where it is, what is wrong, and the likely fix.

use std::ops::Range;
use std::path::Path;

use toml::Spanned;

/// An error quotes no more of a line than this many characters.
const MAX_QUOTE_LENGTH: usize = 120;
/// How similar a known word must be, from 0 to 1, to be suggested for an unknown one.
const MIN_SIMILARITY: f64 = 0.8;

#[derive(Debug)]
pub(super) struct Mistake {
    span: Option<Range<usize>>,
    message: String,
}

impl Mistake {
    pub(super) fn at<T>(place: &Spanned<T>, message: impl Into<String>) -> Self {
        Self { span: Some(place.span()), message: message.into() }
    }

    /// Makes an error that names the file and the line, and quotes the line from `text`.
    pub(super) fn locate(self, text: &str, path: &Path) -> anyhow::Error {
        let start = self.span.map_or(0, |span| span.start);
        let before = text.get(..start).unwrap_or(text);
        let number = before.matches('\n').count() + 1;
        let line = quote(text.lines().nth(number - 1).unwrap_or_default().trim());
        anyhow::anyhow!("{}: line {number}: {}\n    {line}", path.display(), self.message)
    }
}

/// Hides the rest of the line after a key that may hold a password, which the operator has tried to
/// put in the file. An inline table has several keys on one line.
fn quote(line: &str) -> String {
    let is_password_key = |&(equals_sign, _): &(usize, &str)| {
        let key = line[..equals_sign].rsplit([',', '{', '=']).next().unwrap_or_default();
        let key = key.to_lowercase();
        key.contains("pass") && !key.contains("_file") && !key.contains("passive")
    };
    let shown = match line.match_indices('=').find(is_password_key) {
        Some((equals_sign, _)) => format!("{}= ...", &line[..equals_sign]),
        None => line.into(),
    };
    shown.chars().filter(|c| !c.is_control()).take(MAX_QUOTE_LENGTH).collect()
}

/// The known word that is most similar to `word`, if any is similar enough.
pub(super) fn closest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    known
        .map(|candidate| (strsim::jaro_winkler(word, candidate), candidate))
        .filter(|&(similarity, _)| similarity > MIN_SIMILARITY)
        .max_by(|(a, _), (b, _)| a.total_cmp(b))
        .map(|(_, candidate)| candidate)
}

impl From<&toml::de::Error> for Mistake {
    fn from(error: &toml::de::Error) -> Self {
        Self { span: error.span(), message: reword(error.message().trim()) }
    }
}

/// Puts a message from serde in the words of the configuration.
fn reword(message: &str) -> String {
    // serde puts each name in backquotes: the offending one first, then those that it expected.
    let mut names = message.split('`').skip(1).step_by(2);
    match names.next() {
        Some(key) if message.starts_with("unknown field") => match closest(key, names.clone()) {
            Some(likely) => format!("unknown key {key:?}; did you mean `{likely}`?"),
            None => {
                let known: Vec<_> = names.collect();
                format!("unknown key {key:?}; the keys here are {}", known.join(", "))
            }
        },
        Some(key) if message.starts_with("missing field") => {
            format!("the key `{key}` is missing; add it")
        }
        _ => match message.split_once("a nonzero u") {
            Some((before, _)) => format!("{before}a positive number within this key's range"),
            None => message.into(),
        },
    }
}
