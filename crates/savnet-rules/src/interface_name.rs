//! The names of interfaces, and the patterns that match them.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use wildmatch::WildMatch;

/// A name that Linux accepts for an interface, and that is safe to print.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceName(ArrayString<15>);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an interface name: a name has 1 to 15 bytes, without spaces, '/' or ':'")]
pub struct InvalidName(String);

impl InterfaceName {
    /// `*`, which stands for any interface.
    pub(crate) fn any() -> Self {
        Self(ArrayString::from("*").expect("one byte fits"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for InterfaceName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
        let valid = !matches!(text, "" | "." | "..") && !text.contains(forbidden);
        match ArrayString::from(text) {
            Ok(name) if valid => Ok(Self(name)),
            _ => Err(InvalidName(text.chars().take(64).collect())),
        }
    }
}

impl Serialize for InterfaceName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for InterfaceName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// An interface name in which `*` stands for any text and `?` for one character.
#[derive(Debug, Clone, PartialEq)]
pub struct NamePattern {
    text: InterfaceName,
    wildcard: Option<WildMatch>,
}

impl NamePattern {
    pub fn text(&self) -> InterfaceName {
        self.text
    }

    /// The one name that this matches, if it has no wildcard.
    pub fn exact(&self) -> Option<InterfaceName> {
        self.wildcard.is_none().then_some(self.text)
    }

    pub fn matches(&self, name: InterfaceName) -> bool {
        match &self.wildcard {
            Some(wildcard) => wildcard.matches(name.as_str()),
            None => name == self.text,
        }
    }
}

impl FromStr for NamePattern {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        Ok(Self {
            text: text.parse()?,
            wildcard: text.contains(['*', '?']).then(|| WildMatch::new(text)),
        })
    }
}
