//! Errors in a user's file, each with its place and its cause.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

/// A file that cannot be used, with the place and the cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    path: PathBuf,
    cause: String,
}

impl FileError {
    pub(crate) fn new(path: &Path, cause: &io::Error) -> Self {
        Self { path: path.into(), cause: cause.to_string() }
    }
}

pub(crate) fn invalid(cause: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

/// The file ends too early. [`at`] puts this error into words.
pub(crate) fn cut_off() -> io::Error {
    io::ErrorKind::UnexpectedEof.into()
}

/// Puts a place, such as "line 7", before an error.
pub(crate) fn at(place: impl Display, error: &io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            invalid(format!("{place}: the file is cut off here, so it is incomplete"))
        }
        _ => invalid(format!("{place}: {error}")),
    }
}

pub(crate) fn json_error(error: serde_json::Error) -> io::Error {
    if error.is_eof() || error.io_error_kind() == Some(io::ErrorKind::UnexpectedEof) {
        return at(format!("line {}", error.line()), &cut_off());
    }
    invalid(error)
}

/// A value from a file, short and escaped, for an error message.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(48).collect::<String>())
}
