//! Unpacks a file, by the format that its first bytes show.

use std::io::{self, BufRead, BufReader, Read};

use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::error::{cut_off, invalid};

/// An xz file states how much memory its decoder needs, so that needs a limit. `xz -9` takes 65 MiB.
const XZ_MEMORY_KIB: u32 = 128 << 10;

/// `reader` must still begin with `magic`.
pub(crate) fn unpack<'a>(magic: &[u8], reader: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match magic {
        [0x1F, 0x8B, ..] => Box::new(flate2::read::MultiGzDecoder::new(reader)),
        // An MRT timestamp of April 2005 also starts with "BZh", so the next two bytes must fit too.
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => {
            Box::new(bzip2::read::MultiBzDecoder::new(reader))
        }
        [0xFD, b'7', b'z', b'X', ..] => {
            let allow_multiple_streams = true;
            let reader = BufReader::new(reader);
            Box::new(XzReader::new_mem_limit(reader, allow_multiple_streams, XZ_MEMORY_KIB))
        }
        // pzstd begins with a skippable frame. Its length tells it from an MRT timestamp of 2012.
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50, 0x2A, 0x4D, 0x18, 4, 0, 0, 0, ..] => {
            Box::new(Zstd { input: BufReader::new(reader), frame: FrameDecoder::new() })
        }
        [b'P', b'K', 3, 4, ..] => {
            return Err(invalid("only gzip, bzip2, xz and zstd are read; unpack the file first"));
        }
        _ => Box::new(reader),
    })
}

/// The library's own reader stops after the first frame, and does not compare the checksum.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
}

impl<R: BufRead> Zstd<R> {
    /// Returns false at the end of the file.
    fn begin_next_frame(&mut self) -> io::Result<bool> {
        let stated = self.frame.get_checksum_from_data();
        if stated.is_some() && stated != self.frame.get_calculated_checksum() {
            return Err(invalid("the zstd checksum does not match"));
        }
        while !self.input.fill_buf()?.is_empty() {
            match self.frame.reset(&mut self.input) {
                Ok(()) => return Ok(true),
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => {
                    let mut skipped = (&mut self.input).take(length.into());
                    if io::copy(&mut skipped, &mut io::sink())? < length.into() {
                        return Err(cut_off());
                    }
                }
                Err(error) => return Err(self.explain(&error)),
            }
        }
        Ok(false)
    }

    fn explain(&mut self, error: &FrameDecoderError) -> io::Error {
        match self.input.fill_buf() {
            Ok([]) => cut_off(),
            Ok(_) => invalid(format!("the zstd data is damaged: {error}")),
            Err(error) => error,
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                let outcome = self.frame.decode_blocks(&mut self.input, one_block);
                outcome.map_err(|error| self.explain(&error))?;
            } else if !self.begin_next_frame()? {
                return Ok(0);
            }
        }
        self.frame.read(buffer)
    }
}
