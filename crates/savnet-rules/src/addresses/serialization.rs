//! An address set as a sequence of ranges in order, each with its first and its last address.

use std::fmt;
use std::net::IpAddr;

use serde::de::{Error, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{AddrSet, Span};

impl Serialize for AddrSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut ranges = serializer.serialize_seq(Some(self.len()))?;
        for span in self.spans() {
            ranges.serialize_element(&(span.address(span.first), span.address(span.last)))?;
        }
        ranges.end()
    }
}

impl<'de> Deserialize<'de> for AddrSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Ranges)
    }
}

struct Ranges;

impl<'de> Visitor<'de> for Ranges {
    type Value = AddrSet;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ranges of addresses, in order")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut ranges: A) -> Result<AddrSet, A::Error> {
        let mut set = AddrSet::default();
        while let Some((first, last)) = ranges.next_element::<(IpAddr, IpAddr)>()? {
            let first = Span::from(first);
            let last = Span::from(last);
            let is_in_order = first.afi == last.afi
                && Span::new(first.afi, first.first, last.last)
                    .is_some_and(|span| set.try_append(span));
            if !is_in_order {
                return Err(Error::custom("the addresses of a set are out of order"));
            }
        }
        Ok(set)
    }
}
