//! Opens a user's file, whatever its compression and its encoding.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

const BUFFER: usize = 128 * 1024;
/// How much of a file's start shows what it is.
const HEAD: u64 = 64;

/// Told how many more bytes of a file have been read.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

/// A file that cannot be used, with the place and the cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    path: PathBuf,
    cause: String,
}

pub(crate) fn invalid(cause: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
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
        return at(format!("line {}", error.line()), &io::ErrorKind::UnexpectedEof.into());
    }
    invalid(error)
}

/// A value from a file, short and escaped, for an error message.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(48).collect::<String>())
}

/// Opens `path` and has `parse` read it.
pub(crate) fn read_file<T>(
    path: &Path,
    progress: Progress<'_>,
    parse: impl FnOnce(&mut dyn Read) -> io::Result<T>,
) -> Result<T, FileError> {
    let outcome = File::open(path).and_then(|file| {
        parse(&mut Watched {
            inner: file,
            watch: |len| {
                progress(len as u64);
                Ok(())
            },
        })
    });
    outcome.map_err(|error| FileError { path: path.into(), cause: error.to_string() })
}

struct Watched<R, F> {
    inner: R,
    watch: F,
}

impl<R: Read, F: FnMut(usize) -> io::Result<()>> Read for Watched<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.inner.read(buffer)?;
        (self.watch)(len).map(|()| len)
    }
}

/// The start of a stream, and the stream with its start put back.
pub(crate) fn peek<'a>(mut reader: impl Read + 'a) -> io::Result<(Vec<u8>, impl Read + 'a)> {
    let mut head = Vec::new();
    (&mut reader).take(HEAD).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(reader)))
}

/// The encoding of text that starts so; `None` if it is no text.
fn encoding(head: &[u8]) -> Option<&'static Encoding> {
    let printable = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    let utf16 = |low: usize| {
        head.len() >= 2
            && head
                .as_chunks::<2>()
                .0
                .iter()
                .take(8)
                .all(|unit| unit[1 - low] == 0 && printable(&unit[low]))
    };
    match Encoding::for_bom(head) {
        Some((encoding, _)) => Some(encoding),
        None if utf16(0) => Some(UTF_16LE),
        None if utf16(1) => Some(UTF_16BE),
        None => head.iter().all(printable).then_some(UTF_8),
    }
}

/// A whole file as text, with plain line ends. Bytes that fit no encoding become U+FFFD, which can
/// only stand in a comment or fail as a value.
pub fn decode_text(bytes: &[u8]) -> String {
    let head = &bytes[..bytes.len().min(HEAD as usize)];
    encoding(head).unwrap_or(UTF_8).decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n")
}

/// A file's contents, decompressed.
pub(crate) enum Contents<'a> {
    /// In UTF-8, without a byte-order mark.
    Text(Box<dyn BufRead + 'a>),
    Binary(Box<dyn BufRead + 'a>),
}

impl<'a> Contents<'a> {
    /// Reading more than `limit` bytes from the result is an error.
    pub(crate) fn open(reader: impl Read + 'a, limit: u64) -> io::Result<Self> {
        let (magic, reader) = peek(reader)?;
        let reader = crate::compression::unpack(&magic, reader)?;
        let mut total = 0;
        let watch = move |len: usize| {
            total += len as u64;
            if total > limit {
                Err(invalid(format!("it holds more than the limit of {} MiB", limit >> 20)))
            } else {
                Ok(())
            }
        };
        let (head, reader) =
            peek(Watched { inner: reader, watch }).map_err(|error| at("at its start", &error))?;
        Ok(match encoding(&head) {
            _ if head.is_empty() => return Err(invalid("the file is empty")),
            Some(encoding) => {
                let mut builder = DecodeReaderBytesBuilder::new();
                builder
                    .encoding(Some(encoding).filter(|&it| it != UTF_8))
                    .utf8_passthru(true)
                    .strip_bom(true);
                Self::Text(Box::new(BufReader::with_capacity(BUFFER, builder.build(reader))))
            }
            None => Self::Binary(Box::new(BufReader::with_capacity(BUFFER, reader))),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn the_limit_counts_decompressed_bytes() {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(&vec![b' '; 3 << 20]).unwrap();
        let packed = packed.finish().unwrap();
        let Ok(Contents::Text(mut text)) = Contents::open(&packed[..], 2 << 20) else { panic!() };
        assert_eq!(
            io::copy(&mut text, &mut io::sink()).unwrap_err().to_string(),
            "it holds more than the limit of 2 MiB"
        );
    }
}
