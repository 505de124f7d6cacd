//! How messages travel between the two processes: a header, and then a value in postcard's encoding.

use std::io::{self, Read};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// An edit of 30 million IPv6 ranges would fit.
const MAX_BODY: u32 = 1 << 30;

/// An answer repeats the number of its request, since answers can overtake each other.
pub(crate) type Number = u32;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Header {
    pub(crate) number: Number,
    pub(crate) body_len: u32,
}

fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

impl Header {
    pub(crate) const LEN: usize = 8;

    pub(crate) fn decode(bytes: [u8; Self::LEN]) -> Self {
        let both = u64::from_be_bytes(bytes);
        Self { number: (both >> 32) as u32, body_len: both as u32 }
    }

    fn encode(self) -> [u8; Self::LEN] {
        (u64::from(self.number) << 32 | u64::from(self.body_len)).to_be_bytes()
    }
}

/// Appends one message.
pub(crate) fn encode(number: Number, value: &impl Serialize, out: &mut Vec<u8>) -> io::Result<()> {
    let start = out.len();
    out.extend([0; Header::LEN]);
    postcard::to_io(value, &mut *out).map_err(invalid)?;
    let body_len = u32::try_from(out.len() - start - Header::LEN).map_err(invalid)?;
    out[start..][..Header::LEN].copy_from_slice(&Header { number, body_len }.encode());
    Ok(())
}

pub(crate) fn decode<T: DeserializeOwned>(body: &[u8]) -> io::Result<T> {
    match postcard::take_from_bytes(body).map_err(invalid)? {
        (value, []) => Ok(value),
        _ => Err(invalid("a message is longer than its content")),
    }
}

/// Waits for one message. Memory is taken only as its bytes arrive.
pub(crate) fn read<T: DeserializeOwned>(input: &mut impl Read) -> io::Result<(Number, T)> {
    let mut header = [0; Header::LEN];
    input.read_exact(&mut header)?;
    let Header { number, body_len } = Header::decode(header);
    if body_len > MAX_BODY {
        return Err(invalid("a message is longer than the limit of 1 GiB"));
    }
    let mut body = Vec::new();
    if input.take(body_len.into()).read_to_end(&mut body)? < body_len as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok((number, decode(&body)?))
}
