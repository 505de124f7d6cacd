//! Rules, as the expressions of the kernel's virtual machine.
//!
//! Each expression has its own attribute numbers, from its `nft_*_attributes` enum in
//! `<linux/netfilter/nf_tables.h>`. They are written as numbers, and a comment names them in order.

use std::io;

use savnet_codec::Afi;
use savnet_netlink::{Attributes, Writer};

use super::uapi::{LIST_ENTRY, data, object, rule};

const VERDICT_REGISTER: u32 = 0;
const REGISTER: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Verdict {
    Accept,
    Drop,
    Jump(String),
    Goto(String),
    /// A verdict that we never write.
    Other,
}

impl Verdict {
    pub(super) fn write(&self, out: &mut Writer) {
        let (code, chain) = match self {
            Self::Accept => (libc::NF_ACCEPT, None),
            Self::Drop => (libc::NF_DROP, None),
            Self::Jump(chain) => (libc::NFT_JUMP, Some(chain)),
            Self::Goto(chain) => (libc::NFT_GOTO, Some(chain)),
            Self::Other => (libc::NFT_CONTINUE, None),
        };
        out.nest(data::VERDICT, |verdict| {
            verdict.be32(data::VERDICT_CODE, code as u32);
            if let Some(chain) = chain {
                verdict.text(data::VERDICT_CHAIN, chain);
            }
        });
    }

    pub(super) fn read(value: Attributes<'_>) -> io::Result<Self> {
        let verdict = value.nested(data::VERDICT)?;
        let chain = || verdict.text(data::VERDICT_CHAIN).to_owned();
        Ok(match verdict.array(data::VERDICT_CODE)?.map(i32::from_be_bytes) {
            Some(libc::NF_ACCEPT) => Self::Accept,
            Some(libc::NF_DROP) => Self::Drop,
            Some(libc::NFT_JUMP) => Self::Jump(chain()),
            Some(libc::NFT_GOTO) => Self::Goto(chain()),
            _ => Self::Other,
        })
    }
}

/// Where a rule takes a value from.
#[derive(Debug, Clone, Copy)]
pub(super) enum Field {
    InterfaceName,
    InterfaceIndex,
    Protocol,
    /// This many bytes from the start of the address.
    Source(Afi, u32),
    Destination(Afi, u32),
    /// Bytes of the transport header.
    Transport {
        offset: u32,
        len: u32,
    },
    EthernetDestination,
    /// The interface of the route back to the source, or 0.
    ReversePath {
        /// Whether only a route out of the packet's input interface counts.
        strict: bool,
        by_mark: bool,
    },
    /// 1 if the packet came out of IPsec.
    Decrypted,
    /// The destination's route type, such as `RTN_LOCAL`.
    DestinationType,
    /// The destination's route type, as the packet's input interface sees it.
    DestinationTypeOnInput,
}

/// A rule under construction: each step must match for the next to run.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Rule(Writer);

impl Rule {
    /// Starts a rule for the packets of one family.
    pub(super) fn only(afi: Afi) -> Self {
        let protocol = match afi {
            Afi::Ipv4 => libc::NFPROTO_IPV4,
            Afi::Ipv6 => libc::NFPROTO_IPV6,
        };
        Self::default().meta(libc::NFT_META_NFPROTO).equals(&[protocol as u8])
    }

    pub(super) fn source(afi: Afi) -> Self {
        Self::only(afi).load(Field::Source(afi, u32::from(afi.bits()) / 8))
    }

    pub(super) fn expressions(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn push(mut self, name: &str, fields: impl FnOnce(&mut Writer) -> &mut Writer) -> Self {
        self.0.nest(LIST_ENTRY, |entry| {
            entry
                .text(rule::EXPRESSION_NAME, name)
                .nest(rule::EXPRESSION_DATA, |data| _ = fields(data));
        });
        self
    }

    fn meta(self, key: i32) -> Self {
        // Destination register, key.
        self.push("meta", |fields| fields.be32(1, REGISTER).be32(2, key as u32))
    }

    pub(super) fn load(self, field: Field) -> Self {
        self.load_into(REGISTER, field)
    }

    /// Only header fields and the index can go to another register than the first.
    fn load_into(self, register: u32, field: Field) -> Self {
        // Destination register, header, offset, length.
        let payload = |rule: Self, header: i32, offset, len| {
            rule.push("payload", |fields| {
                fields.be32(1, register).be32(2, header as u32).be32(3, offset).be32(4, len)
            })
        };
        // Destination register, result, flags.
        let fib = |rule: Self, result, flags| {
            rule.push("fib", |fields| fields.be32(1, REGISTER).be32(2, result).be32(3, flags))
        };
        const BY_SOURCE: u32 = 1;
        const BY_DESTINATION: u32 = 2;
        const BY_MARK: u32 = 4;
        const BY_INPUT: u32 = 8;
        const META_SECPATH: i32 = 25;
        const OUTPUT: u32 = 1;
        const ADDRESS_TYPE: u32 = 3;
        let network = libc::NFT_PAYLOAD_NETWORK_HEADER;
        match field {
            Field::InterfaceName => self.meta(libc::NFT_META_IIFNAME),
            Field::InterfaceIndex => self
                .push("meta", |fields| fields.be32(1, register).be32(2, libc::NFT_META_IIF as u32)),
            Field::Protocol => self.meta(libc::NFT_META_L4PROTO),
            Field::Source(Afi::Ipv4, len) => payload(self, network, 12, len),
            Field::Source(Afi::Ipv6, len) => payload(self, network, 8, len),
            Field::Destination(Afi::Ipv4, len) => payload(self, network, 16, len),
            Field::Destination(Afi::Ipv6, len) => payload(self, network, 24, len),
            Field::Transport { offset, len } => {
                payload(self, libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, len)
            }
            Field::EthernetDestination => {
                let ethernet =
                    self.meta(libc::NFT_META_IIFTYPE).equals(&libc::ARPHRD_ETHER.to_ne_bytes());
                payload(ethernet, libc::NFT_PAYLOAD_LL_HEADER, 0, 6)
            }
            Field::ReversePath { strict, by_mark } => {
                let input = if strict { BY_INPUT } else { 0 };
                let mark = if by_mark { BY_MARK } else { 0 };
                fib(self, OUTPUT, BY_SOURCE | input | mark)
            }
            Field::Decrypted => self.meta(META_SECPATH),
            Field::DestinationType => fib(self, ADDRESS_TYPE, BY_DESTINATION),
            Field::DestinationTypeOnInput => fib(self, ADDRESS_TYPE, BY_DESTINATION | BY_INPUT),
        }
    }

    fn compare(self, operator: i32, value: &[u8]) -> Self {
        // Source register, operator, data.
        self.push("cmp", |fields| {
            fields
                .be32(1, REGISTER)
                .be32(2, operator as u32)
                .nest(3, |operand| _ = operand.bytes(data::VALUE, value))
        })
    }

    pub(super) fn equals(self, value: &[u8]) -> Self {
        self.compare(libc::NFT_CMP_EQ, value)
    }

    pub(super) fn differs(self, value: &[u8]) -> Self {
        self.compare(libc::NFT_CMP_NEQ, value)
    }

    pub(super) fn between(self, low: &[u8], high: &[u8]) -> Self {
        self.compare(libc::NFT_CMP_GTE, low).compare(libc::NFT_CMP_LTE, high)
    }

    pub(super) fn masked(self, mask: &[u8]) -> Self {
        self.masked_in(REGISTER, mask)
    }

    fn masked_in(self, register: u32, mask: &[u8]) -> Self {
        // Source register, destination register, length, mask, exclusive or.
        self.push("bitwise", |fields| {
            fields.be32(1, register).be32(2, register).be32(3, mask.len() as u32);
            fields
                .nest(4, |operand| _ = operand.bytes(data::VALUE, mask))
                .nest(5, |operand| _ = operand.bytes(data::VALUE, &vec![0; mask.len()]))
        })
    }

    /// Starts a rule with the first `length` bits of the source.
    pub(super) fn source_block(afi: Afi, length: u8) -> Self {
        Self::source(afi).masked(&netmask(afi, length))
    }

    /// Loads the interface's name, followed by the first `length` bits of the source.
    pub(super) fn interface_and_block(self, afi: Afi, length: u8) -> Self {
        let key = self.interface_and_source(afi);
        if length == afi.bits() { key } else { key.masked_in(REGISTER + 1, &netmask(afi, length)) }
    }

    pub(super) fn interface_and_index(self) -> Self {
        self.load(Field::InterfaceName).load_into(REGISTER + 1, Field::InterfaceIndex)
    }

    /// Loads a key of two parts, whose second part lies in the next register.
    fn interface_and_source(self, afi: Afi) -> Self {
        let source = Field::Source(afi, u32::from(afi.bits()) / 8);
        self.load(Field::InterfaceName).load_into(REGISTER + 1, source)
    }

    pub(super) fn found_in(self, set: &str) -> Self {
        self.lookup(set, 0)
    }

    pub(super) fn missing_from(self, set: &str) -> Self {
        const INVERT: u32 = 1;
        self.lookup(set, INVERT)
    }

    fn lookup(self, set: &str, flags: u32) -> Self {
        // Set, source register, and at 5 the flags.
        self.push("lookup", |fields| fields.text(1, set).be32(2, REGISTER).be32(5, flags))
    }

    /// Takes the verdict that `map` has for the value, if any.
    pub(super) fn dispatch(self, map: &str) -> Self {
        // Set, source register, destination register.
        self.push("lookup", |fields| {
            fields.text(1, map).be32(2, REGISTER).be32(3, VERDICT_REGISTER)
        })
    }

    pub(super) fn count(self, counter: &str) -> Self {
        // Type, name.
        self.push("objref", |fields| fields.be32(1, object::COUNTER).text(2, counter))
    }

    /// Gives the packet to the counter or the limit that `map` has for the value. Without one, the
    /// rule does not match.
    pub(super) fn object_in(self, map: &str) -> Self {
        // At 3 the source register, and the set.
        self.push("objref", |fields| fields.be32(3, REGISTER).text(4, map))
    }

    /// Matches `rate` packets a second, and saves up for `burst`.
    pub(super) fn limit(self, rate: u32, burst: u32) -> Self {
        self.push("limit", |fields| put_limit(fields, rate, burst))
    }

    /// Counts the packet in `set`, under its interface and its source.
    pub(super) fn sample(self, afi: Afi, set: &str) -> Self {
        const UPDATE: u32 = 1;
        // Set, at 3 the operation, the key's register, and at 7 what to keep with the element.
        self.interface_and_source(afi).push("dynset", |fields| {
            fields.text(1, set).be32(3, UPDATE).be32(4, REGISTER);
            fields.nest(7, |counter| {
                counter.text(rule::EXPRESSION_NAME, "counter").nest(rule::EXPRESSION_DATA, |_| {});
            })
        })
    }

    pub(super) fn then(self, verdict: Verdict) -> Self {
        // Destination register, data.
        self.push("immediate", |fields| {
            fields.be32(1, VERDICT_REGISTER).nest(2, |data| verdict.write(data))
        })
    }
}

pub(super) fn put_limit(out: &mut Writer, rate: u32, burst: u32) -> &mut Writer {
    // Rate, unit in seconds, burst.
    out.be64(1, rate.into()).be64(2, 1).be32(3, burst)
}

fn netmask(afi: Afi, length: u8) -> Vec<u8> {
    let mask = !u128::MAX.checked_shr(length.into()).unwrap_or(0);
    mask.to_be_bytes()[..usize::from(afi.bits() / 8)].into()
}
