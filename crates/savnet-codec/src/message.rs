//! The message header (RFC 4271 §4.1), and the messages too small for a file of their own.

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::number::complete::{be_u8, be_u16};

use crate::wire::{self, Parsed};
use crate::{Dialect, ErrorCode, Family, Notification, Open, Update};

/// The length of the marker, length and type fields.
pub const HEADER_LEN: usize = 19;
const MARKER: [u8; 16] = [0xFF; 16];

pub(crate) const OPEN: u8 = 1;
pub(crate) const UPDATE: u8 = 2;
pub(crate) const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// A message as it was received. Each kind has its own way to be written; for UPDATEs that is
/// [`Packer`](crate::Packer).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    Open(Open),
    Update(Box<Update>),
    EndOfRib(Family),
    Notification(Notification),
    Keepalive,
    /// `None` if its family or subtype is unknown, which asks for nothing (RFC 2918 §4, RFC 7313 §5).
    RouteRefresh(Option<RouteRefresh>),
}

impl Message {
    /// Reads the message at the start of `input` and returns it with its length, or `None` if it
    /// has not all arrived. The error is what to send before closing the connection.
    pub fn decode(input: &[u8], dialect: &Dialect) -> Result<Option<(Self, usize)>, Notification> {
        let header: Parsed<_> = (wire::array, be_u16, be_u8).parse(input);
        let Ok((_, (marker, length, kind))) = header else {
            return Ok(None);
        };
        if marker != MARKER {
            return Err(ErrorCode::NOT_SYNCHRONIZED.into());
        }
        let longest = dialect.max_message_len();
        // RFC 4271 §6.1. An OPEN is never extended (RFC 8654 §4).
        let allowed = match kind {
            OPEN => 29..=4096,
            UPDATE | ROUTE_REFRESH => 23..=longest,
            NOTIFICATION => 21..=longest,
            KEEPALIVE => HEADER_LEN..=HEADER_LEN,
            _ => return Err(Notification::new(ErrorCode::BAD_MESSAGE_TYPE, [kind])),
        };
        if !allowed.contains(&length.into()) {
            return Err(Notification::new(ErrorCode::BAD_MESSAGE_LENGTH, length.to_be_bytes()));
        }
        let Some(whole) = input.get(..length.into()) else {
            return Ok(None);
        };
        let body = &whole[HEADER_LEN..];
        let message = match kind {
            OPEN => Self::Open(Open::decode(body, dialect)?),
            UPDATE => Update::decode(body, dialect)?,
            NOTIFICATION => Self::Notification(Notification::decode(body)),
            ROUTE_REFRESH => Self::RouteRefresh(RouteRefresh::decode(whole, dialect)?),
            _ => Self::Keepalive,
        };
        Ok(Some((message, whole.len())))
    }

    /// The type in its header.
    pub fn kind(&self) -> u8 {
        match self {
            Self::Open(_) => OPEN,
            Self::Update(_) | Self::EndOfRib(_) => UPDATE,
            Self::Notification(_) => NOTIFICATION,
            Self::Keepalive => KEEPALIVE,
            Self::RouteRefresh(_) => ROUTE_REFRESH,
        }
    }

    pub fn encode_keepalive(out: &mut BytesMut) {
        put(out, KEEPALIVE, |_| {});
    }
}

/// Appends a message whose body `write` appends.
pub(crate) fn put(out: &mut BytesMut, kind: u8, write: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_slice(&MARKER);
    out.put_slice(&[0, 0, kind]);
    write(out);
    let length = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
}

/// A ROUTE-REFRESH message (RFC 2918, RFC 7313).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RouteRefresh {
    pub family: Family,
    pub kind: RefreshKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RefreshKind {
    Request = 0,
    Begin = 1,
    End = 2,
}

impl RouteRefresh {
    fn decode(message: &[u8], dialect: &Dialect) -> Result<Option<Self>, Notification> {
        let invalid = || Notification::new(ErrorCode::REFRESH_LENGTH, message);
        let fields: Parsed<_> = (be_u16, be_u8, be_u8).parse(&message[HEADER_LEN..]);
        let (rest, (afi, subtype, safi)) = fields.map_err(|_| invalid())?;
        let kind = match subtype {
            // What follows a request is outbound route filters, which we never offered to take.
            0 => RefreshKind::Request,
            1 | 2 if !rest.is_empty() => return Err(invalid()),
            1 => RefreshKind::Begin,
            2 => RefreshKind::End,
            _ => return Ok(None),
        };
        Ok(dialect.family(afi, safi).map(|family| Self { family, kind }))
    }

    pub fn encode(&self, dialect: &Dialect, out: &mut BytesMut) {
        let (afi, safi) = dialect.codes(self.family);
        put(out, ROUTE_REFRESH, |out| {
            out.put_u16(afi);
            out.put_slice(&[self.kind as u8, safi]);
        });
    }
}
