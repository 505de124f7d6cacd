//! The AS_PATH attribute, with two-octet and four-octet AS numbers.

use bytes::BufMut;
use nom::Parser;
use nom::combinator::verify;
use nom::multi::length_count;
use nom::number::complete::be_u8;

use crate::Asn;
use crate::wire::{self, AsnSize, Parsed};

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
    fn decode(input: &[u8], asn_size: AsnSize) -> Parsed<'_, Self> {
        use SegmentKind::*;
        let kind = be_u8.map_opt(|code| {
            [Set, Sequence, ConfedSequence, ConfedSet].into_iter().find(|&kind| kind as u8 == code)
        });
        let asns = length_count(verify(be_u8, |&count| count > 0), |input| asn_size.decode(input));
        (kind, asns).map(|(kind, asns)| Self { kind, asns }).parse(input)
    }

    fn is_confederation(&self) -> bool {
        matches!(self.kind, SegmentKind::ConfedSequence | SegmentKind::ConfedSet)
    }

    /// What this segment adds to the path's length (RFC 4271 §9.1.2.2, RFC 5065 §5.3).
    fn hops(&self) -> usize {
        match self.kind {
            SegmentKind::Sequence => self.asns.len(),
            SegmentKind::Set => 1,
            SegmentKind::ConfedSequence | SegmentKind::ConfedSet => 0,
        }
    }
}

/// An AS path, the nearest AS first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct AsPath(pub Vec<Segment>);

impl AsPath {
    pub(crate) fn decode(input: &[u8], asn_size: AsnSize) -> Option<Self> {
        wire::repeated(input, |input| Segment::decode(input, asn_size)).map(Self)
    }

    pub(crate) fn encode(&self, out: &mut impl BufMut, asn_size: AsnSize) {
        for segment in &self.0 {
            for asns in segment.asns.chunks(u8::MAX.into()) {
                out.put_u8(segment.kind as u8);
                out.put_u8(asns.len() as u8);
                for &asn in asns {
                    asn_size.encode(asn, out);
                }
            }
        }
    }

    /// The AS4_PATH that a two-octet peer needs beside this path, if any (RFC 6793 §4.2.2).
    pub(crate) fn as4_path(&self) -> Option<Self> {
        let public = || self.0.iter().filter(|segment| !segment.is_confederation());
        let needed = public().flat_map(|segment| &segment.asns).any(|asn| asn.needs_four_octets());
        needed.then(|| Self(public().cloned().collect()))
    }

    /// Replaces the tail of a two-octet path by its AS4_PATH (RFC 6793 §4.2.3).
    pub(crate) fn merge_as4_path(&mut self, as4_path: Self) {
        let hops = |path: &Self| path.0.iter().map(Segment::hops).sum::<usize>();
        let Some(mut hops_to_keep) = hops(self).checked_sub(hops(&as4_path)) else {
            return;
        };
        let mut merged = Vec::new();
        for mut segment in self.0.drain(..) {
            if hops_to_keep == 0 && !segment.is_confederation() {
                break;
            }
            if segment.hops() > hops_to_keep {
                segment.asns.truncate(hops_to_keep);
                merged.push(segment);
                break;
            }
            hops_to_keep -= segment.hops();
            merged.push(segment);
        }
        merged.extend(as4_path.0.into_iter().filter(|segment| !segment.is_confederation()));
        self.0 = merged;
    }
}
