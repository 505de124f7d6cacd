//! Parsers and writers for the fields that many messages share, in BGP and in the formats that
//! carry it.

use std::net::{Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use nom::bytes::complete::take;
use nom::combinator::all_consuming;
use nom::multi::many0;
use nom::number::complete::{be_u16, be_u32};
use nom::{IResult, Parser};

use crate::{Afi, Asn};

/// The caller knows which field it was reading, so the error carries nothing.
pub type Parsed<'a, T> = IResult<&'a [u8], T, ()>;

/// Runs `parser`, which must use all of `input`.
pub fn exactly<'a, T>(
    input: &'a [u8],
    parser: impl Parser<&'a [u8], Output = T, Error = ()>,
) -> Option<T> {
    let (_, value) = all_consuming(parser).parse(input).ok()?;
    Some(value)
}

/// Runs `parser` until all of `input` is used.
pub(crate) fn repeated<'a, T>(
    input: &'a [u8],
    parser: impl Parser<&'a [u8], Output = T, Error = ()>,
) -> Option<Vec<T>> {
    exactly(input, many0(parser))
}

/// Reads the next `N` bytes.
pub fn array<const N: usize>(input: &[u8]) -> Parsed<'_, [u8; N]> {
    let (head, rest) = input.split_first_chunk().ok_or(nom::Err::Error(()))?;
    Ok((rest, *head))
}

/// Reads the significant bytes of a prefix of `len` bits. Bits past `len` are cleared.
pub fn prefix(input: &[u8], afi: Afi, len: u8) -> Parsed<'_, IpNet> {
    fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
        let mut octets = [0; N];
        for (octet, byte) in octets.iter_mut().zip(bytes) {
            *octet = *byte;
        }
        octets
    }
    let (rest, bytes) = take(len.div_ceil(8))(input)?;
    let prefix = match afi {
        Afi::Ipv4 => Ipv4Net::new(Ipv4Addr::from(padded::<4>(bytes)), len).map(IpNet::V4),
        Afi::Ipv6 => Ipv6Net::new(Ipv6Addr::from(padded::<16>(bytes)), len).map(IpNet::V6),
    };
    Ok((rest, prefix.map_err(|_| nom::Err::Error(()))?.trunc()))
}

/// How many bytes [`put_prefix`] writes.
pub(crate) fn prefix_size(prefix: IpNet) -> usize {
    prefix.prefix_len().div_ceil(8).into()
}

pub(crate) fn put_prefix(out: &mut impl BufMut, prefix: IpNet) {
    let size = prefix_size(prefix);
    match prefix {
        IpNet::V4(net) => out.put_slice(&net.network().octets()[..size]),
        IpNet::V6(net) => out.put_slice(&net.network().octets()[..size]),
    }
}

/// Reads an AS number of four octets or of two.
pub fn asn(input: &[u8], four_octet: bool) -> Parsed<'_, Asn> {
    let size = if four_octet { AsnSize::FourOctets } else { AsnSize::TwoOctets };
    size.decode(input)
}

/// How many octets an AS number takes on the wire (RFC 6793).
#[derive(Debug, Clone, Copy)]
pub(crate) enum AsnSize {
    TwoOctets,
    FourOctets,
}

impl AsnSize {
    #[inline]
    pub(crate) fn decode(self, input: &[u8]) -> Parsed<'_, Asn> {
        match self {
            Self::TwoOctets => be_u16.map(|number| Asn(number.into())).parse(input),
            Self::FourOctets => be_u32.map(Asn).parse(input),
        }
    }

    pub(crate) fn encode(self, asn: Asn, out: &mut impl BufMut) {
        match self {
            Self::TwoOctets => out.put_u16(asn.two_octets()),
            Self::FourOctets => out.put_u32(asn.0),
        }
    }
}
