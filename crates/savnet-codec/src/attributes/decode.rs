//! Reads attributes, and decides how a bad one is handled (RFC 7606).

use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16, be_u32, be_u64};

use super::code::*;
use super::{EXTENDED_LENGTH, OPTIONAL, PARTIAL, TRANSITIVE, category};
use crate::wire::{AsnSize, Parsed, exactly, repeated};
use crate::{
    Aggregator, AsPath, Asn, Attributes, Community, Dialect, ExtendedCommunity, Fault,
    LargeCommunity, OpaqueAttribute, Origin, RouterId,
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct RawAttribute<'a> {
    flags: u8,
    pub(crate) code: u8,
    pub(crate) value: &'a [u8],
    /// The header and the value, as a NOTIFICATION quotes them.
    pub(crate) encoded: &'a [u8],
}

impl<'a> RawAttribute<'a> {
    pub(crate) fn decode(start: &'a [u8]) -> Parsed<'a, Self> {
        let (input, (flags, code)) = (be_u8, be_u8).parse(start)?;
        let (input, value) = match flags & EXTENDED_LENGTH {
            0 => length_data(be_u8).parse(input)?,
            _ => length_data(be_u16).parse(input)?,
        };
        let encoded = &start[..start.len() - input.len()];
        Ok((input, Self { flags, code, value, encoded }))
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
            let (rest, raw) = RawAttribute::decode(attributes).ok()?;
            attributes = rest;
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
    /// One bit for each attribute code.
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
        self.seen[usize::from(code / 128)] & (1 << (code % 128)) != 0
    }

    pub(crate) fn read(&mut self, raw: RawAttribute<'_>) -> Result<(), Fault> {
        let code = raw.code;
        // RFC 7606 §3(g): of repeated attributes, only the first counts.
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
            let passed_on =
                matches!(code, AGGREGATOR | COMMUNITIES | EXTENDED_COMMUNITIES | LARGE_COMMUNITIES);
            if passed_on && raw.flags & PARTIAL != 0 {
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
        // RFC 4271 resets the connection here. Treating the routes as withdrawn is enough.
        if raw.flags & OPTIONAL == 0 {
            return Err(Fault::AttributeMalformed(raw.code));
        }
        if raw.flags & TRANSITIVE != 0 {
            let value = raw.value.to_vec();
            self.attributes.opaque.push(OpaqueAttribute { code: raw.code, value });
        }
        Ok(())
    }

    /// Returns `None` if the value is malformed.
    fn read_known(&mut self, RawAttribute { code, value, .. }: RawAttribute<'_>) -> Option<()> {
        let asn_size = self.dialect.asn_size();
        let router_id = || be_u32.map(RouterId::from);
        let aggregator = |asn_size: AsnSize| {
            let (asn, id) = exactly(value, (|input| asn_size.decode(input), router_id()))?;
            Some(Aggregator { asn, id })
        };
        // RFC 7606 §4.
        if value.is_empty() && !matches!(code, AS_PATH | ATOMIC_AGGREGATE) {
            return None;
        }
        let attributes = &mut self.attributes;
        match code {
            ORIGIN => {
                let origins = [Origin::Igp, Origin::Egp, Origin::Incomplete];
                attributes.origin = *origins.get(usize::from(exactly(value, be_u8)?))?;
            }
            AS_PATH => attributes.as_path = AsPath::decode(value, asn_size)?,
            // The next hop is checked, but not kept.
            NEXT_HOP => exactly(value, be_u32).map(drop)?,
            MED => attributes.med = Some(exactly(value, be_u32)?),
            LOCAL_PREF => attributes.local_pref = exactly(value, be_u32)?,
            ATOMIC_AGGREGATE if value.is_empty() => attributes.atomic_aggregate = true,
            AGGREGATOR => attributes.aggregator = Some(aggregator(asn_size)?),
            COMMUNITIES => attributes.communities = repeated(value, be_u32.map(Community))?,
            ORIGINATOR_ID => attributes.originator_id = Some(exactly(value, router_id())?),
            CLUSTER_LIST => attributes.cluster_list = repeated(value, router_id())?,
            EXTENDED_COMMUNITIES => {
                attributes.extended_communities = repeated(value, be_u64.map(ExtendedCommunity))?;
            }
            AS4_PATH => self.as4_path = Some(AsPath::decode(value, AsnSize::FourOctets)?),
            AS4_AGGREGATOR => self.as4_aggregator = Some(aggregator(AsnSize::FourOctets)?),
            LARGE_COMMUNITIES => {
                let community = (be_u32, be_u32, be_u32)
                    .map(|(asn, first, second)| LargeCommunity(Asn(asn), first, second));
                attributes.large_communities = repeated(value, community)?;
            }
            _ => return None,
        }
        Some(())
    }

    pub(crate) fn finish(mut self) -> Attributes {
        // RFC 6793 §4.2.3: if a two-octet speaker aggregated the route, both AS4 attributes are
        // out of date.
        let outdated = match (&mut self.attributes.aggregator, self.as4_aggregator) {
            (Some(aggregator), Some(as4)) if aggregator.asn == Asn::TRANS => {
                *aggregator = as4;
                false
            }
            (aggregator, as4) => aggregator.is_some() && as4.is_some(),
        };
        if let Some(as4_path) = self.as4_path
            && !outdated
        {
            self.attributes.as_path.merge_as4_path(as4_path);
        }
        self.attributes.opaque.sort_by_key(|attribute| attribute.code);
        self.attributes
    }
}
