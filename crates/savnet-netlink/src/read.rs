//! Messages from the kernel.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::NlaBuffer;

pub(crate) const HEADER_LEN: usize = 16;

/// The error for a message that is not what the kernel's headers describe.
pub fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("malformed netlink {what}"))
}

/// What follows a record of `len` bytes and its padding.
fn after(bytes: &[u8], len: usize) -> &[u8] {
    bytes.get(len.next_multiple_of(4)..).unwrap_or_default()
}

/// One message. `payload` is what follows the netlink header.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The messages of one datagram.
    pub fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = io::Result<Self>> {
        std::iter::from_fn(move || {
            let (&len, rest) = bytes.split_first_chunk()?;
            let (&kind, rest) = rest.split_first_chunk()?;
            let &flags = rest.first_chunk()?;
            let len = u32::from_ne_bytes(len) as usize;
            let Some(payload) = bytes.get(HEADER_LEN..len) else {
                bytes = &[];
                return Some(Err(malformed("message")));
            };
            bytes = after(bytes, len);
            Some(Ok(Self {
                kind: u16::from_ne_bytes(kind),
                flags: u16::from_ne_bytes(flags),
                payload,
            }))
        })
    }

    /// The family's fixed header, and the attributes after it.
    pub fn split<const N: usize>(&self) -> io::Result<([u8; N], Attributes<'a>)> {
        let (header, rest) = self.payload.split_first_chunk().ok_or_else(|| malformed("header"))?;
        Ok((*header, Attributes::new(rest)?))
    }
}

/// A list of attributes whose lengths have been checked.
#[derive(Debug, Clone, Copy, Default)]
pub struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    pub fn new(bytes: &'a [u8]) -> io::Result<Self> {
        let mut rest = bytes;
        while !rest.is_empty() {
            let attribute = NlaBuffer::new(rest).map_err(|_| malformed("attribute"))?;
            rest = after(rest, attribute.length().into());
        }
        Ok(Self(bytes))
    }

    /// The kind and value of each attribute.
    pub fn iter(mut self) -> impl Iterator<Item = (u16, &'a [u8])> {
        std::iter::from_fn(move || {
            if self.0.is_empty() {
                return None;
            }
            let attribute = NlaBuffer::new(self.0).ok()?;
            self.0 = after(self.0, attribute.length().into());
            Some((attribute.kind_bare(), attribute.value()))
        })
    }

    /// The value of the first attribute of this kind.
    pub fn bytes(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find(|&(found, _)| found == kind).map(|(_, value)| value)
    }

    pub fn array<const N: usize>(self, kind: u16) -> io::Result<Option<[u8; N]>> {
        self.bytes(kind)
            .map(|value| value.try_into().map_err(|_| malformed("attribute length")))
            .transpose()
    }

    /// A number in the host's byte order, as the routing family uses.
    pub fn u32(self, kind: u16) -> io::Result<Option<u32>> {
        Ok(self.array(kind)?.map(u32::from_ne_bytes))
    }

    /// A number in network byte order, as netfilter uses; 0 if the attribute is absent.
    pub fn be32(self, kind: u16) -> io::Result<u32> {
        Ok(self.array(kind)?.map_or(0, u32::from_be_bytes))
    }

    pub fn be64(self, kind: u16) -> io::Result<u64> {
        Ok(self.array(kind)?.map_or(0, u64::from_be_bytes))
    }

    pub fn address(self, kind: u16) -> io::Result<Option<IpAddr>> {
        match self.bytes(kind).map(<[u8]>::len) {
            Some(4) => Ok(self.array::<4>(kind)?.map(IpAddr::from)),
            _ => Ok(self.array::<16>(kind)?.map(IpAddr::from)),
        }
    }

    /// The text up to the first NUL; empty if the attribute is absent or not UTF-8.
    pub fn text(self, kind: u16) -> &'a str {
        let mut parts = self.bytes(kind).unwrap_or_default().split(|&byte| byte == 0);
        parts.next().and_then(|text| str::from_utf8(text).ok()).unwrap_or_default()
    }

    /// The attributes inside this one; none if it is absent.
    pub fn nested(self, kind: u16) -> io::Result<Self> {
        Self::new(self.bytes(kind).unwrap_or_default())
    }

    /// The entries of a nested list, each of them nested too.
    pub fn list(self, kind: u16) -> io::Result<impl Iterator<Item = io::Result<Self>>> {
        Ok(self.nested(kind)?.iter().map(|(_, entry)| Self::new(entry)))
    }
}
