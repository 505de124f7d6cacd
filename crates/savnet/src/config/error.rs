//! A mistake in the file: where, what, and the likely mend.

use std::ops::Range;
use std::path::Path;

use toml::Spanned;

#[derive(Debug)]
pub(super) struct Mistake {
    span: Option<Range<usize>>,
    message: String,
}

impl Mistake {
    pub(super) fn at<T>(place: &Spanned<T>, message: impl Into<String>) -> Self {
        Self { span: Some(place.span()), message: message.into() }
    }

    pub(super) fn locate(self, text: &str, path: &Path) -> anyhow::Error {
        let start = self.span.map_or(0, |span| span.start);
        let before = text.get(..start).unwrap_or(text);
        let number = before.matches('\n').count() + 1;
        let line = text.lines().nth(number - 1).unwrap_or_default().trim();
        // An operator may have tried to put a secret in the file.
        let quote = match line.split_once('=') {
            Some((key, _))
                if key.contains("pass") && !key.contains("_file") && !key.contains("passive") =>
            {
                format!("{key}= ...")
            }
            _ => line.chars().filter(|c| !c.is_control()).take(120).collect(),
        };
        anyhow::anyhow!("{}: line {number}: {}\n    {quote}", path.display(), self.message)
    }
}

/// The one of `known` that `word` most resembles, if any does.
pub(super) fn closest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let scored = known.map(|candidate| (strsim::jaro_winkler(word, candidate), candidate));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

impl From<&toml::de::Error> for Mistake {
    fn from(error: &toml::de::Error) -> Self {
        let message = error.message().trim();
        // serde puts each name in backquotes: the offending one first, then those that it expected.
        let mut names = message.split('`').skip(1).step_by(2);
        let message = match names.next() {
            Some(key) if message.starts_with("unknown field") => {
                match closest(key, names.clone()) {
                    Some(likely) => format!("unknown key {key:?}; did you mean `{likely}`?"),
                    None => format!(
                        "unknown key {key:?}; the keys here are {}",
                        names.collect::<Vec<_>>().join(", ")
                    ),
                }
            }
            Some(key) if message.starts_with("missing field") => {
                format!("the key `{key}` is missing; add it")
            }
            _ => match message.split_once("a nonzero u") {
                Some((before, _)) => format!("{before}a positive number that fits this key"),
                None => message.into(),
            },
        };
        Self { span: error.span(), message }
    }
}
