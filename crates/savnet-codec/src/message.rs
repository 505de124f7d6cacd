//! Finds the next message in a byte stream, and decodes it by its type.

use bytes::BytesMut;
use nom::Parser;
use nom::number::complete::{be_u8, be_u16};

use crate::header::{
    HEADER_LEN, KEEPALIVE, MARKER, MAX_STANDARD_LEN, NOTIFICATION, OPEN, ROUTE_REFRESH, UPDATE,
    put_message,
};
use crate::update::UpdateBody;
use crate::wire::{self, Parsed};
use crate::{Dialect, ErrorCode, Family, Notification, Open, RouteRefresh, Update};

/// A received message. To write one, use the `encode` method of its kind, or for UPDATEs a
/// [`Packer`](crate::Packer).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    Open(Open),
    Update(Box<Update>),
    EndOfRib(Family),
    Notification(Notification),
    Keepalive,
    /// `None` if the family or subtype is unknown. The receiver then ignores the message
    /// (RFC 2918 §4, RFC 7313 §5).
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
            OPEN => 29..=MAX_STANDARD_LEN,
            UPDATE | ROUTE_REFRESH => 23..=longest,
            NOTIFICATION => 21..=longest,
            KEEPALIVE => HEADER_LEN..=HEADER_LEN,
            _ => return Err(Notification::new(ErrorCode::BAD_MESSAGE_TYPE, [kind])),
        };
        if !allowed.contains(&length.into()) {
            return Err(Notification::new(ErrorCode::BAD_MESSAGE_LENGTH, length.to_be_bytes()));
        }

        let Some(bytes) = input.get(..length.into()) else {
            return Ok(None);
        };
        let body = &bytes[HEADER_LEN..];
        let message = match kind {
            OPEN => Self::Open(Open::decode(body, dialect)?),
            UPDATE => match UpdateBody::decode(body, dialect)? {
                UpdateBody::Routes(update) => Self::Update(update),
                UpdateBody::EndOfRib(family) => Self::EndOfRib(family),
            },
            NOTIFICATION => Self::Notification(Notification::decode(body)),
            ROUTE_REFRESH => Self::RouteRefresh(RouteRefresh::decode(bytes, dialect)?),
            _ => Self::Keepalive,
        };
        Ok(Some((message, bytes.len())))
    }

    /// The type code in the message's header.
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
        put_message(out, KEEPALIVE, |_| {});
    }
}
