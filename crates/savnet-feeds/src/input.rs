//! Opens a user's file, whatever its compression and its encoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::compression;
use crate::encoding::{self, HEAD_LEN};
use crate::error::{FileError, at, invalid};

const BUFFER_LEN: usize = 128 * 1024;

/// A callback that is told how many more bytes of a file have been read.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

/// Opens `path` and has `parse` read it.
pub(crate) fn read_file<T>(
    path: &Path,
    progress: Progress<'_>,
    parse: impl FnOnce(&mut dyn Read) -> io::Result<T>,
) -> Result<T, FileError> {
    let on_read = |len: usize| {
        progress(len as u64);
        Ok(())
    };
    File::open(path)
        .and_then(|file| parse(&mut Metered { inner: file, on_read }))
        .map_err(|error| FileError::new(path, &error))
}

/// Tells `on_read` the length of each read. An error from `on_read` fails the read.
struct Metered<R, F> {
    inner: R,
    on_read: F,
}

impl<R: Read, F: FnMut(usize) -> io::Result<()>> Read for Metered<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.inner.read(buffer)?;
        (self.on_read)(len)?;
        Ok(len)
    }
}

/// Fails once more than `limit` bytes have been read.
fn limited(inner: impl Read, limit: u64) -> impl Read {
    let mut total = 0;
    let on_read = move |len: usize| {
        total += len as u64;
        if total > limit {
            let mib = limit >> 20;
            return Err(invalid(format!(
                "the unpacked file is larger than the limit of {mib} MiB"
            )));
        }
        Ok(())
    };
    Metered { inner, on_read }
}

/// The start of a stream, and the stream with its start put back.
pub(crate) fn peek<'a>(mut reader: impl Read + 'a) -> io::Result<(Vec<u8>, impl Read + 'a)> {
    let mut head = Vec::new();
    (&mut reader).take(HEAD_LEN as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(reader)))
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
        let unpacked = limited(compression::unpack(&magic, reader)?, limit);
        let (head, reader) = peek(unpacked).map_err(|error| at("at its start", &error))?;
        if head.is_empty() {
            return Err(invalid("the file is empty"));
        }

        let Some(encoding) = encoding::detect(&head) else {
            return Ok(Self::Binary(Box::new(BufReader::with_capacity(BUFFER_LEN, reader))));
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.utf8_passthru(true).strip_bom(true);
        if encoding != UTF_8 {
            decoder.encoding(Some(encoding));
        }
        Ok(Self::Text(Box::new(BufReader::with_capacity(BUFFER_LEN, decoder.build(reader)))))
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
            "the unpacked file is larger than the limit of 2 MiB"
        );
    }
}
