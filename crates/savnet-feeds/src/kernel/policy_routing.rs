//! What the kernel's routing rules select packets by.

use std::io;

use savnet_codec::Afi;
use savnet_netlink::Message;
use savnet_rules::Routing;

// From <linux/fib_rules.h>.
const FRA_IIFNAME: u16 = 3;
const FRA_FWMARK: u16 = 10;
const FRA_FWMASK: u16 = 16;
/// The tunnel id, the protocol, both ports, the DSCP and the flow label.
const HEADER_FIELDS: [u16; 6] = [12, 22, 23, 24, 25, 26];

/// The selectors of one rule, or of all the rules of a family. A rule's `oif` and `uidrange` are left
/// out, since no reverse-path check has either.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Selectors {
    source: bool,
    input: bool,
    mark: bool,
    header: bool,
}

impl Selectors {
    /// `None` for a rule of another family, such as multicast routing.
    pub(super) fn parse(message: Message<'_>) -> io::Result<Option<(Afi, Self)>> {
        let ([family, _, source_len, tos, ..], attributes) = message.split::<12>()?;
        let afi = match family.into() {
            libc::AF_INET => Afi::Ipv4,
            libc::AF_INET6 => Afi::Ipv6,
            _ => return Ok(None),
        };
        let has = |kind| attributes.bytes(kind).is_some();
        let selectors = Self {
            source: source_len > 0,
            input: has(FRA_IIFNAME),
            mark: has(FRA_FWMARK) || has(FRA_FWMASK),
            header: tos != 0 || HEADER_FIELDS.into_iter().any(has),
        };
        Ok(Some((afi, selectors)))
    }

    pub(super) fn add(&mut self, other: Self) {
        self.source |= other.source;
        self.input |= other.input;
        self.mark |= other.mark;
        self.header |= other.header;
    }
}

impl From<Selectors> for Routing {
    fn from(selectors: Selectors) -> Self {
        let mut routing = Self::default();
        routing.by_source = selectors.source;
        routing.by_input = selectors.input;
        routing.by_mark = selectors.mark;
        routing.by_header = selectors.header;
        routing
    }
}
