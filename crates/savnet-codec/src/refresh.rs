//! The ROUTE-REFRESH message.

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::number::complete::{be_u8, be_u16};

use crate::header::{HEADER_LEN, ROUTE_REFRESH, put_message};
use crate::wire::Parsed;
use crate::{Dialect, ErrorCode, Family, Notification};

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
    /// `message` includes the header, because the NOTIFICATION for a bad one quotes all of it.
    pub(crate) fn decode(message: &[u8], dialect: &Dialect) -> Result<Option<Self>, Notification> {
        let invalid = || Notification::new(ErrorCode::REFRESH_LENGTH, message);
        let fields: Parsed<_> = (be_u16, be_u8, be_u8).parse(&message[HEADER_LEN..]);
        let (rest, (afi, subtype, safi)) = fields.map_err(|_| invalid())?;
        let kind = match subtype {
            // Outbound route filters may follow a request. We never offer them, so we ignore them.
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
        put_message(out, ROUTE_REFRESH, |out| {
            out.put_u16(afi);
            out.put_slice(&[self.kind as u8, safi]);
        });
    }
}
