//! Writes attributes.

use bytes::BufMut;

use super::code::*;
use super::{EXTENDED_LENGTH, OPTIONAL, PARTIAL, TRANSITIVE, category};
use crate::wire::AsnSize;
use crate::{Aggregator, Attributes, Dialect, LargeCommunity};

/// Writes an attribute's header. An unknown code gets the flags of an attribute that we only pass on.
pub(crate) fn put_attribute_header(out: &mut impl BufMut, code: u8, len: usize) {
    put_header_with_flags(out, code, 0, len);
}

/// A `len` above 65,535 is truncated. That is harmless: such a value fits no message, so the packer
/// refuses it.
fn put_header_with_flags(out: &mut impl BufMut, code: u8, extra_flags: u8, len: usize) {
    let flags = category(code).unwrap_or(OPTIONAL | TRANSITIVE | PARTIAL) | extra_flags;
    match u8::try_from(len) {
        Ok(len) => out.put_slice(&[flags, code, len]),
        Err(_) => {
            out.put_slice(&[flags | EXTENDED_LENGTH, code]);
            out.put_u16(len as u16);
        }
    }
}

impl Aggregator {
    fn encode(&self, out: &mut Vec<u8>, asn_size: AsnSize) {
        asn_size.encode(self.asn, out);
        out.put_u32(self.id.0.into());
    }
}

impl Attributes {
    /// Writes the attributes in ascending order of their codes (RFC 4271 §5).
    pub(crate) fn encode(&self, dialect: &Dialect) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        let mut value = Vec::with_capacity(32);
        let mut opaque = self.opaque.iter().peekable();
        let known = (ORIGIN..=CLUSTER_LIST).chain(EXTENDED_COMMUNITIES..=AS4_AGGREGATOR);
        // The last code has no value of its own. It writes the remaining opaque attributes.
        for code in known.chain([LARGE_COMMUNITIES, u8::MAX]) {
            while let Some(attribute) = opaque.next_if(|attribute| attribute.code <= code) {
                put_header_with_flags(&mut out, attribute.code, PARTIAL, attribute.value.len());
                out.put_slice(&attribute.value);
            }

            value.clear();
            self.encode_value(code, dialect, &mut value);
            let sent_when_empty =
                code == AS_PATH || (code == ATOMIC_AGGREGATE && self.atomic_aggregate);
            if !value.is_empty() || sent_when_empty {
                let partial = if self.partial & (1 << code) != 0 { PARTIAL } else { 0 };
                put_header_with_flags(&mut out, code, partial, value.len());
                out.put_slice(&value);
            }
        }
        out
    }

    /// Writes nothing for an attribute that is absent, or that the dialect does not carry.
    fn encode_value(&self, code: u8, dialect: &Dialect, out: &mut Vec<u8>) {
        let Dialect { four_octet_as, internal, .. } = *dialect;
        match code {
            ORIGIN => out.put_u8(self.origin as u8),
            AS_PATH => self.as_path.encode(out, dialect.asn_size()),
            MED => {
                if let Some(med) = self.med {
                    out.put_u32(med);
                }
            }
            LOCAL_PREF if internal => out.put_u32(self.local_pref),
            AGGREGATOR => {
                if let Some(aggregator) = self.aggregator {
                    aggregator.encode(out, dialect.asn_size());
                }
            }
            COMMUNITIES => {
                for community in &self.communities {
                    out.put_u32(community.0);
                }
            }
            ORIGINATOR_ID if internal => {
                if let Some(id) = self.originator_id {
                    out.put_u32(id.0.into());
                }
            }
            CLUSTER_LIST if internal => {
                for id in &self.cluster_list {
                    out.put_u32(id.0.into());
                }
            }
            EXTENDED_COMMUNITIES => {
                for community in &self.extended_communities {
                    out.put_u64(community.0);
                }
            }
            AS4_PATH if !four_octet_as => {
                if let Some(path) = self.as_path.as4_path() {
                    path.encode(out, AsnSize::FourOctets);
                }
            }
            AS4_AGGREGATOR if !four_octet_as => {
                if let Some(aggregator) = self.aggregator
                    && aggregator.asn.needs_four_octets()
                {
                    aggregator.encode(out, AsnSize::FourOctets);
                }
            }
            LARGE_COMMUNITIES => {
                for &LargeCommunity(asn, first, second) in &self.large_communities {
                    out.put_u32(asn.0);
                    out.put_u32(first);
                    out.put_u32(second);
                }
            }
            _ => {}
        }
    }
}
