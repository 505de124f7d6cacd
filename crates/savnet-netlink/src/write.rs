//! Messages to the kernel.

use std::net::IpAddr;

use netlink_packet_core::{NLA_F_NESTED, NLM_F_REQUEST};

use crate::read::HEADER_LEN;

const ATTRIBUTE_HEADER_LEN: usize = 4;

/// Builds one message or several.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Appends a request: the family's fixed `header`, then what `attributes` writes.
    pub fn message(
        &mut self,
        kind: u16,
        flags: u16,
        header: &[u8],
        attributes: impl FnOnce(&mut Self),
    ) -> &mut Self {
        let start = self.0.len();
        self.0.resize(start + HEADER_LEN, 0);
        attributes(self.raw(header));

        // The netlink header is filled in last, when the length is known.
        let len = (self.0.len() - start) as u32;
        self.0[start..][..4].copy_from_slice(&len.to_ne_bytes());
        self.0[start + 4..][..2].copy_from_slice(&kind.to_ne_bytes());
        self.0[start + 6..][..2].copy_from_slice(&(flags | NLM_F_REQUEST).to_ne_bytes());
        self
    }

    /// Appends bytes as they are, and pads them.
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    /// Appends an attribute that holds what `attributes` writes.
    ///
    /// # Panics
    ///
    /// If `attributes` writes 64 KiB or more, which no attribute can hold.
    pub fn nest(&mut self, kind: u16, attributes: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.0.len();
        attributes(self.raw(&[0; ATTRIBUTE_HEADER_LEN]));
        let value_len = self.0.len() - start - ATTRIBUTE_HEADER_LEN;
        let header = attribute_header(kind | NLA_F_NESTED, value_len);
        self.0[start..][..ATTRIBUTE_HEADER_LEN].copy_from_slice(&header);
        self
    }

    pub fn bytes(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.raw(&attribute_header(kind, value.len())).raw(value)
    }

    pub fn text(&mut self, kind: u16, value: &str) -> &mut Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    pub fn u32(&mut self, kind: u16, value: u32) -> &mut Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    pub fn be32(&mut self, kind: u16, value: u32) -> &mut Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    pub fn be64(&mut self, kind: u16, value: u64) -> &mut Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    pub fn address(&mut self, kind: u16, value: IpAddr) -> &mut Self {
        match value {
            IpAddr::V4(address) => self.bytes(kind, &address.octets()),
            IpAddr::V6(address) => self.bytes(kind, &address.octets()),
        }
    }
}

fn attribute_header(kind: u16, value_len: usize) -> [u8; ATTRIBUTE_HEADER_LEN] {
    let len = u16::try_from(value_len + ATTRIBUTE_HEADER_LEN)
        .expect("an attribute is shorter than 64 KiB");
    let mut header = [0; ATTRIBUTE_HEADER_LEN];
    header[..2].copy_from_slice(&len.to_ne_bytes());
    header[2..].copy_from_slice(&kind.to_ne_bytes());
    header
}
