//! Reads attributes, and decides what a bad one costs (RFC 7606).

use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16, be_u32, be_u64};

use super::code::*;
use super::{EXTENDED_LENGTH, OPTIONAL, PARTIAL, TRANSITIVE, category};
use crate::wire::{self, Parsed, exactly, repeated};
use crate::{
    Aggregator, AsPath, Asn, Attributes, Community, Dialect, ExtendedCommunity, Fault,
    LargeCommunity, OpaqueAttribute, Origin, RouterId,
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct RawAttribute<'a> {
    flags: u8,
    pub(crate) code: u8,
    pub(crate) value: &'a [u8],
    /// With its header, as a NOTIFICATION quotes it.
    pub(crate) whole: &'a [u8],
}

impl<'a> RawAttribute<'a> {
    pub(crate) fn decode(start: &'a [u8]) -> Parsed<'a, Self> {
        let (input, (flags, code)) = (be_u8, be_u8).parse(start)?;
        let (input, value) = match flags & EXTENDED_LENGTH {
            0 => length_data(be_u8).parse(input)?,
            _ => length_data(be_u16).parse(input)?,
        };
        Ok((input, Self { flags, code, value, whole: &start[..start.len() - input.len()] }))
    }

    pub(crate) fn has_right_flags(&self) -> bool {
        category(self.code) == Some(self.flags & (OPTIONAL | TRANSITIVE))
    }
}

impl AsPath {
    /// The path in a list of attributes, as MRT stores them; empty if there is none. Returns `None`
    /// if the list or the path is malformed.
    pub fn find(attributes: &[u8], four_octet_as: bool) -> Option<Self> {
        Attributes::find_path(attributes, four_octet_as).map(|found| found.as_path)
    }
}

impl Attributes {
    /// As [`AsPath::find`], but with the OTC attribute too. The others keep their defaults.
    pub fn find_path(mut attributes: &[u8], four_octet_as: bool) -> Option<Self> {
        let dialect = Dialect { four_octet_as, ..Dialect::default() };
        let mut reader = Reader::new(&dialect);
        while !attributes.is_empty() {
            let raw;
            (attributes, raw) = RawAttribute::decode(attributes).ok()?;
            let wanted = matches!(
                raw.code,
                AS_PATH | AS4_PATH | AGGREGATOR | AS4_AGGREGATOR | ONLY_TO_CUSTOMER
            );
            if wanted && reader.read(raw) == Err(Fault::AttributeMalformed(AS_PATH)) {
                return None;
            }
        }
        Some(reader.finish())
    }
}

/// Collects the attributes of one UPDATE.
#[derive(Debug)]
pub(crate) struct Reader<'a> {
    dialect: &'a Dialect,
    attributes: Attributes,
    seen: [u128; 2],
    as4_path: Option<AsPath>,
    as4_aggregator: Option<Aggregator>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(dialect: &'a Dialect) -> Self {
        let attributes = Attributes::default();
        Self { dialect, attributes, seen: [0; 2], as4_path: None, as4_aggregator: None }
    }

    pub(crate) fn has_seen(&self, code: u8) -> bool {
        self.seen[usize::from(code / 128)] & 1 << (code % 128) != 0
    }

    pub(crate) fn read(&mut self, raw: RawAttribute<'_>) -> Result<(), Fault> {
        let code = raw.code;
        // RFC 7606 §3(g): the first of its kind counts.
        if self.has_seen(code) {
            return Err(Fault::AttributeDiscarded(code));
        }
        self.seen[usize::from(code / 128)] |= 1 << (code % 128);

        if category(code).is_none() {
            return self.read_unknown(raw);
        }
        let out_of_place = match code {
            // RFC 7606 §7.5, §7.9, §7.10.
            LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST => !self.dialect.internal,
            // RFC 6793 §4.1.
            AS4_PATH | AS4_AGGREGATOR => self.dialect.four_octet_as,
            _ => false,
        };
        if out_of_place {
            return Ok(());
        }
        if raw.has_right_flags() && self.read_known(raw).is_some() {
            let carried =
                matches!(code, AGGREGATOR | COMMUNITIES | EXTENDED_COMMUNITIES | LARGE_COMMUNITIES);
            if carried && raw.flags & PARTIAL != 0 {
                self.attributes.partial |= 1 << code;
            }
            return Ok(());
        }
        Err(match code {
            // RFC 6793 §6, RFC 7606 §3(f).
            AS4_PATH | AS4_AGGREGATOR => Fault::AttributeDiscarded(code),
            ATOMIC_AGGREGATE | AGGREGATOR if raw.has_right_flags() => {
                Fault::AttributeDiscarded(code)
            }
            _ => Fault::AttributeMalformed(code),
        })
    }

    fn read_unknown(&mut self, raw: RawAttribute<'_>) -> Result<(), Fault> {
        // RFC 4271 resets the connection here. Losing the routes is enough.
        if raw.flags & OPTIONAL == 0 {
            return Err(Fault::AttributeMalformed(raw.code));
        }
        if raw.flags & TRANSITIVE != 0 {
            let value = raw.value.to_vec();
            self.attributes.opaque.push(OpaqueAttribute { code: raw.code, value });
        }
        Ok(())
    }

    fn read_known(&mut self, RawAttribute { code, value, .. }: RawAttribute<'_>) -> Option<()> {
        let four_octet = self.dialect.four_octet_as;
        let router_id = || be_u32.map(RouterId::from);
        let aggregator = |four_octet| {
            let (asn, id) = exactly(value, (|i| wire::asn(i, four_octet), router_id()))?;
            Some(Aggregator { asn, id })
        };
        // RFC 7606 §4.
        if value.is_empty() && !matches!(code, AS_PATH | ATOMIC_AGGREGATE) {
            return None;
        }
        let to = &mut self.attributes;
        match code {
            ORIGIN => {
                let origins = [Origin::Igp, Origin::Egp, Origin::Incomplete];
                to.origin = *origins.get(usize::from(exactly(value, be_u8)?))?;
            }
            AS_PATH => to.as_path = AsPath::decode(value, four_octet)?,
            NEXT_HOP => exactly(value, be_u32).map(drop)?,
            MED => to.med = Some(exactly(value, be_u32)?),
            LOCAL_PREF => to.local_pref = exactly(value, be_u32)?,
            ATOMIC_AGGREGATE => to.atomic_aggregate = value.is_empty().then_some(true)?,
            AGGREGATOR => to.aggregator = Some(aggregator(four_octet)?),
            COMMUNITIES => to.communities = repeated(value, be_u32.map(Community))?,
            ORIGINATOR_ID => to.originator_id = Some(exactly(value, router_id())?),
            CLUSTER_LIST => to.cluster_list = repeated(value, router_id())?,
            EXTENDED_COMMUNITIES => {
                to.extended_communities = repeated(value, be_u64.map(ExtendedCommunity))?;
            }
            AS4_PATH => self.as4_path = Some(AsPath::decode(value, true)?),
            AS4_AGGREGATOR => self.as4_aggregator = Some(aggregator(true)?),
            LARGE_COMMUNITIES => {
                let community =
                    (be_u32, be_u32, be_u32).map(|(a, b, c)| LargeCommunity(Asn(a), b, c));
                to.large_communities = repeated(value, community)?;
            }
            _ => return None,
        }
        Some(())
    }

    pub(crate) fn finish(mut self) -> Attributes {
        // RFC 6793 §4.2.3: a two-octet speaker that aggregated has outdated both AS4 attributes.
        let outdated = match (&mut self.attributes.aggregator, self.as4_aggregator) {
            (Some(aggregator), Some(as4)) if aggregator.asn == Asn::TRANS => {
                *aggregator = as4;
                false
            }
            (aggregator, as4) => aggregator.is_some() && as4.is_some(),
        };
        if let Some(as4_path) = self.as4_path.filter(|_| !outdated) {
            self.attributes.as_path.merge_as4_path(as4_path);
        }
        self.attributes.opaque.sort_by_key(|attribute| attribute.code);
        self.attributes
    }
}
