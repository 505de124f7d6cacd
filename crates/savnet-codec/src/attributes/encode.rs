//! Writes attributes.

use bytes::BufMut;

use super::code::*;
use super::{EXTENDED_LENGTH, OPTIONAL, PARTIAL, TRANSITIVE, category};
use crate::{Aggregator, Attributes, Dialect, as_path};

/// Writes an attribute's header. An unknown code gets the flags of one that we only pass on.
///
/// The length of a value past 65,535 bytes is cut short, and harmless: it fits no message, so the
/// packer refuses it.
pub(crate) fn put_attribute(out: &mut impl BufMut, code: u8, partial: bool, len: usize) {
    let mut flags = category(code).unwrap_or(OPTIONAL | TRANSITIVE | PARTIAL);
    if partial {
        flags |= PARTIAL;
    }
    match u8::try_from(len) {
        Ok(len) => out.put_slice(&[flags, code, len]),
        Err(_) => {
            out.put_slice(&[flags | EXTENDED_LENGTH, code]);
            out.put_u16(len as u16);
        }
    }
}

impl Aggregator {
    fn encode(&self, out: &mut Vec<u8>, four_octet: bool) {
        as_path::put_asn(out, self.asn, four_octet);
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
        for code in known.chain([LARGE_COMMUNITIES, u8::MAX]) {
            while let Some(attribute) = opaque.next_if(|attribute| attribute.code <= code) {
                put_attribute(&mut out, attribute.code, true, attribute.value.len());
                out.put_slice(&attribute.value);
            }
            value.clear();
            self.encode_value(code, dialect, &mut value);
            let flag_only = code == ATOMIC_AGGREGATE && self.atomic_aggregate;
            if !value.is_empty() || code == AS_PATH || flag_only {
                put_attribute(&mut out, code, self.partial >> code & 1 != 0, value.len());
                out.put_slice(&value);
            }
        }
        out
    }

    fn encode_value(&self, code: u8, dialect: &Dialect, out: &mut Vec<u8>) {
        let Dialect { four_octet_as, internal, .. } = *dialect;
        match code {
            ORIGIN => out.put_u8(self.origin as u8),
            AS_PATH => self.as_path.encode(out, four_octet_as),
            MED => self.med.iter().for_each(|&med| out.put_u32(med)),
            LOCAL_PREF if internal => out.put_u32(self.local_pref),
            AGGREGATOR => self.aggregator.iter().for_each(|a| a.encode(out, four_octet_as)),
            COMMUNITIES => self.communities.iter().for_each(|c| out.put_u32(c.0)),
            ORIGINATOR_ID if internal => {
                self.originator_id.iter().for_each(|id| out.put_u32(id.0.into()));
            }
            CLUSTER_LIST if internal => {
                self.cluster_list.iter().for_each(|id| out.put_u32(id.0.into()));
            }
            EXTENDED_COMMUNITIES => self.extended_communities.iter().for_each(|c| out.put_u64(c.0)),
            AS4_PATH if !four_octet_as => {
                self.as_path.as4_path().iter().for_each(|path| path.encode(out, true));
            }
            AS4_AGGREGATOR if !four_octet_as => {
                let wide = self.aggregator.filter(|aggregator| aggregator.asn.0 > 0xFFFF);
                wide.iter().for_each(|aggregator| aggregator.encode(out, true));
            }
            LARGE_COMMUNITIES => {
                let words = self.large_communities.iter().flat_map(|c| [c.0.0, c.1, c.2]);
                words.for_each(|word| out.put_u32(word));
            }
            _ => {}
        }
    }
}
