//! What a data plane is given: a filter for each interface, and the edits that change one.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;

use savnet_codec::Afi;
use serde::{Deserialize, Serialize};

use crate::{AddrSet, InterfaceName, LinkDetails, MacAddress, Span};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ListKind {
    Allow,
    Block,
}

/// What happens to a denied packet, besides being counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Action {
    Count,
    Drop,
    /// This many packets pass each second, and the rest are dropped.
    RateLimit(NonZeroU32),
}

/// A reverse-path check that the kernel makes for each packet (RFC 3704), the mildest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Urpf {
    None,
    Loose,
    Strict,
}

impl fmt::Display for ListKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Allow => "allow",
            Self::Block => "block",
        })
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Count => "count",
            Self::Drop => "drop",
            Self::RateLimit(_) => "rate-limit",
        })
    }
}

impl fmt::Display for Urpf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Loose => "loose",
            Self::Strict => "strict",
        })
    }
}

/// What a data plane that attaches to links must know of one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    pub index: u32,
    pub ethernet: bool,
    /// Whether it also carries the packets of other interfaces, such as VLANs.
    pub shared: bool,
}

/// Everything about a filter except its list of addresses.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    pub list: ListKind,
    pub action: Action,
    /// False while a safety rule makes the interface only count.
    pub enforced: bool,
    pub urpf: Urpf,
    /// Sources that need not pass the reverse-path check.
    pub urpf_exempt: AddrSet,
    /// If there are any, a frame to any other MAC address is only being bridged, and is not checked.
    pub bridge_addresses: Vec<MacAddress>,
    /// The link that has the name, unless a bridge or a bond takes its packets.
    pub device: Option<Device>,
    pub link: LinkDetails,
    /// Whether a later link with the same name faces the same hosts. A link that a pattern matches
    /// may belong to another subscriber, and must not meet this filter before the daemon has seen it.
    pub follows_name: bool,
}

impl Settings {
    pub fn new(list: ListKind, action: Action) -> Self {
        Self {
            list,
            action,
            enforced: true,
            urpf: Urpf::None,
            urpf_exempt: AddrSet::default(),
            bridge_addresses: Vec::new(),
            device: None,
            link: LinkDetails::default(),
            follows_name: true,
        }
    }

    pub fn effective_action(&self) -> Action {
        if self.enforced { self.action } else { Action::Count }
    }

    /// Whether the name has passed to another link since `earlier`, which may face other hosts.
    pub(crate) fn is_for_another_link_than(&self, earlier: &Self) -> bool {
        let devices = self.device.zip(earlier.device);
        !self.follows_name && devices.is_some_and(|(now, then)| now.index != then.index)
    }
}

/// The check on one interface.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    pub settings: Settings,
    /// The sources that pass. For a blocklist that is all but the list.
    pub permitted: AddrSet,
}

impl Filter {
    /// How many ranges of addresses the list has.
    pub fn range_count(&self, afi: Afi) -> usize {
        let permitted = self.permitted.span_count(afi);
        if self.settings.list == ListKind::Allow {
            return permitted;
        }
        // A blocked range lies before, between and after the permitted ones, except where a permitted
        // range reaches an end of the family.
        let all = Span::all(afi);
        let ends = [all.first(), all.last()].into_iter().filter_map(|end| Span::new(afi, end, end));
        permitted + 1 - ends.filter(|&end| self.permitted.contains(end)).count()
    }

    /// The allowlist or the blocklist.
    pub fn list(&self) -> AddrSet {
        match self.settings.list {
            ListKind::Allow => self.permitted.clone(),
            ListKind::Block => self.permitted.complement(),
        }
    }
}

pub type Filters = BTreeMap<InterfaceName, Filter>;

/// The interfaces whose filters came, went or changed, each with the addresses whose verdict may
/// have changed.
pub type Touched = BTreeMap<InterfaceName, AddrSet>;

/// A change to one interface's filter. It holds only the addresses that have changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "UncheckedEdit")]
pub struct Edit {
    pub(crate) interface: InterfaceName,
    pub(crate) settings: SettingsEdit,
    pub(crate) touched: AddrSet,
    /// The part of `touched` that now passes.
    pub(crate) permitted: AddrSet,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum SettingsEdit {
    RemoveFilter,
    Set(Box<Settings>),
    /// Settings can hold long lists of addresses, so they are sent only when they change.
    Keep,
}

/// They must fit in one nftables rule. The kernel's reader reports fewer than this.
const MAX_BRIDGE_ADDRESSES: usize = 256;

#[derive(Deserialize)]
struct UncheckedEdit {
    interface: InterfaceName,
    settings: SettingsEdit,
    touched: AddrSet,
    permitted: AddrSet,
}

impl TryFrom<UncheckedEdit> for Edit {
    type Error = &'static str;

    fn try_from(edit: UncheckedEdit) -> Result<Self, Self::Error> {
        let UncheckedEdit { interface, settings, touched, permitted } = edit;
        if !permitted.spans().all(|span| touched.contains(span)) {
            return Err("an edit permits addresses that it does not touch");
        }
        if let SettingsEdit::Set(settings) = &settings
            && settings.bridge_addresses.len() > MAX_BRIDGE_ADDRESSES
        {
            return Err("an edit has too many bridge addresses");
        }
        Ok(Self { interface, settings, touched, permitted })
    }
}

impl Edit {
    pub(crate) fn removal(interface: InterfaceName) -> Self {
        let touched = AddrSet::everything();
        Self {
            interface,
            settings: SettingsEdit::RemoveFilter,
            touched,
            permitted: AddrSet::default(),
        }
    }

    pub fn interface(&self) -> InterfaceName {
        self.interface
    }

    /// Applies the change to `filters`, and adds it to `touched`.
    pub fn apply(self, filters: &mut Filters, touched: &mut Touched) {
        touched.entry(self.interface).or_default().extend(self.touched.spans());
        let old = filters.remove(&self.interface);
        let (old_settings, old_permitted) = old.map(|old| (old.settings, old.permitted)).unzip();
        let settings = match self.settings {
            SettingsEdit::RemoveFilter => None,
            SettingsEdit::Set(settings) => Some(*settings),
            SettingsEdit::Keep => old_settings,
        };
        let Some(settings) = settings else { return };

        let permitted = match old_permitted {
            Some(mut permitted) if self.touched != AddrSet::everything() => {
                permitted.remove_all(self.touched.spans());
                permitted.extend(self.permitted.spans());
                permitted
            }
            _ => self.permitted,
        };
        filters.insert(self.interface, Filter { settings, permitted });
    }
}
