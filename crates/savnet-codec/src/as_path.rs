//! The AS_PATH attribute, with two-octet and four-octet AS numbers.

use bytes::BufMut;
use nom::Parser;
use nom::combinator::verify;
use nom::multi::length_count;
use nom::number::complete::be_u8;

use crate::Asn;
use crate::wire::{self, Parsed};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SegmentKind {
    Set = 1,
    Sequence = 2,
    ConfedSequence = 3,
    ConfedSet = 4,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Segment {
    pub kind: SegmentKind,
    pub asns: Vec<Asn>,
}

impl Segment {
    fn decode(input: &[u8], four_octet: bool) -> Parsed<'_, Self> {
        use SegmentKind::*;
        let kind = be_u8.map_opt(|code| {
            [Set, Sequence, ConfedSequence, ConfedSet].into_iter().find(|&kind| kind as u8 == code)
        });
        let asns =
            length_count(verify(be_u8, |&count| count > 0), |input| wire::asn(input, four_octet));
        (kind, asns).map(|(kind, asns)| Self { kind, asns }).parse(input)
    }

    fn is_confederation(&self) -> bool {
        matches!(self.kind, SegmentKind::ConfedSequence | SegmentKind::ConfedSet)
    }

    /// Its share of the path's length (RFC 4271 §9.1.2.2, RFC 5065 §5.3).
    fn hops(&self) -> usize {
        match self.kind {
            SegmentKind::Sequence => self.asns.len(),
            SegmentKind::Set => 1,
            SegmentKind::ConfedSequence | SegmentKind::ConfedSet => 0,
        }
    }
}

pub(crate) fn put_asn(out: &mut impl BufMut, asn: Asn, four_octet: bool) {
    if four_octet { out.put_u32(asn.0) } else { out.put_u16(asn.two_octets()) }
}

/// An AS path, the nearest AS first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct AsPath(pub Vec<Segment>);

impl AsPath {
    pub(crate) fn decode(input: &[u8], four_octet: bool) -> Option<Self> {
        wire::repeated(input, |input| Segment::decode(input, four_octet)).map(Self)
    }

    pub(crate) fn encode(&self, out: &mut impl BufMut, four_octet: bool) {
        for segment in &self.0 {
            for asns in segment.asns.chunks(u8::MAX.into()) {
                out.put_u8(segment.kind as u8);
                out.put_u8(asns.len() as u8);
                asns.iter().for_each(|&asn| put_asn(out, asn, four_octet));
            }
        }
    }

    /// The AS4_PATH that a two-octet peer needs beside this path, if any (RFC 6793 §4.2.2).
    pub(crate) fn as4_path(&self) -> Option<Self> {
        let public = || self.0.iter().filter(|segment| !segment.is_confederation());
        let needed = public().flat_map(|segment| &segment.asns).any(|asn| asn.0 > 0xFFFF);
        needed.then(|| Self(public().cloned().collect()))
    }

    /// Replaces the tail of a two-octet path by its AS4_PATH (RFC 6793 §4.2.3).
    pub(crate) fn merge_as4_path(&mut self, as4_path: Self) {
        let hops = |path: &Self| path.0.iter().map(Segment::hops).sum::<usize>();
        let Some(mut keep) = hops(self).checked_sub(hops(&as4_path)) else {
            return;
        };
        let mut merged = Vec::new();
        for mut segment in self.0.drain(..) {
            if keep == 0 && !segment.is_confederation() {
                break;
            }
            let cut = segment.hops() > keep;
            if cut {
                segment.asns.truncate(keep);
            }
            keep -= segment.hops();
            merged.push(segment);
            if cut {
                break;
            }
        }
        merged.extend(as4_path.0.into_iter().filter(|segment| !segment.is_confederation()));
        self.0 = merged;
    }
}
