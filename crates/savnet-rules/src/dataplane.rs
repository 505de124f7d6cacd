//! What a data plane is given, and what it must do with it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;
use std::{fmt, io};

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
    /// This many pass each second, and the rest are dropped.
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

/// All of a filter but its addresses.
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
    /// If not empty, frames to other addresses are only being bridged, and are left alone.
    pub bridge_addresses: Vec<MacAddress>,
    /// The link that has the name, unless a bridge or a bond takes its packets.
    pub device: Option<Device>,
    pub link: LinkDetails,
    /// Whether a later link with the same name faces the same hosts. One that a pattern matches may be
    /// another subscriber's, and must not meet this filter before the daemon has seen it.
    pub follows_name: bool,
}

impl Settings {
    pub fn new(list: ListKind, action: Action) -> Self {
        let (urpf_exempt, bridge_addresses) = Default::default();
        Self {
            list,
            action,
            enforced: true,
            urpf: Urpf::None,
            urpf_exempt,
            bridge_addresses,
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
        let all = Span::all(afi);
        let ends = [all.first(), all.last()].into_iter().filter_map(|end| Span::new(afi, end, end));
        match self.settings.list {
            ListKind::Allow => permitted,
            ListKind::Block => {
                permitted + 1 - ends.filter(|&end| self.permitted.contains(end)).count()
            }
        }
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

/// The interfaces whose filters came, went or changed, each with the addresses whose verdict may have.
pub type Touched = BTreeMap<InterfaceName, AddrSet>;

/// A change to one interface's filter, in a size that follows the change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "UncheckedEdit")]
pub struct Edit {
    pub(crate) interface: InterfaceName,
    /// `None` removes the filter.
    pub(crate) settings: Option<Settings>,
    pub(crate) touched: AddrSet,
    /// The part of `touched` that now passes.
    pub(crate) permitted: AddrSet,
}

#[derive(Deserialize)]
struct UncheckedEdit {
    interface: InterfaceName,
    settings: Option<Settings>,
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
        Ok(Self { interface, settings, touched, permitted })
    }
}

impl Edit {
    pub fn interface(&self) -> InterfaceName {
        self.interface
    }

    /// Applies the change to `filters`, and adds it to `touched`.
    pub fn apply(self, filters: &mut Filters, touched: &mut Touched) {
        let old = filters.remove(&self.interface);
        if let Some(settings) = self.settings {
            let permitted = match old.filter(|_| self.touched != AddrSet::everything()) {
                Some(Filter { mut permitted, .. }) => {
                    permitted.remove_all(self.touched.spans());
                    permitted.extend(self.permitted.spans());
                    permitted
                }
                None => self.permitted,
            };
            filters.insert(self.interface, Filter { settings, permitted });
        }
        touched.entry(self.interface).or_default().extend(self.touched.spans());
    }
}

/// Packets of one family on one interface.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tally {
    pub checked: u64,
    /// Those whose source failed the check, whatever the action.
    pub denied: u64,
    pub dropped: u64,
}

/// For each interface, a tally by AFI.
pub type Counters = BTreeMap<InterfaceName, [Tally; 2]>;

/// A source that was denied lately, and in how many sampled packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    pub interface: InterfaceName,
    pub source: IpAddr,
    pub count: u64,
}

impl Sample {
    /// How many denied packets of one interface are sampled each second, and at once after a lull.
    pub const RATE: u32 = 10;
    pub const BURST: u32 = 100;
    /// How long a source is remembered after its last sample, and how many are.
    pub const LIFETIME: Duration = Duration::from_secs(600);
    pub const CAPACITY: u32 = 65_536;
}

/// A reverse-path check that a data plane cannot make as the kernel's `rp_filter` would. The
/// packets that fail it are counted as denied, and pass.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct UrpfLimit {
    /// The strictest check whose failure still meets the interface's action.
    pub enforced: Urpf,
    /// It completes the words "the check ...".
    pub words: &'static str,
}

impl UrpfLimit {
    pub const fn new(enforced: Urpf, words: &'static str) -> Self {
        Self { enforced, words }
    }
}

/// A filter that is not installed as it was asked for, and why.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Shortfall {
    /// Some or all of the interface's packets pass unchecked.
    Unchecked(InterfaceName, String),
    /// Another program's tc filter comes first, and may take packets away unchecked.
    Preceded(InterfaceName),
    /// Its packets get the same verdicts, but on the tc hook instead of XDP.
    NotInDriver(InterfaceName, String),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot {doing}: {cause}")]
pub struct DataplaneError {
    doing: &'static str,
    cause: io::Error,
}

impl DataplaneError {
    /// For `map_err`. `doing` completes the words "cannot ...".
    pub fn context(doing: &'static str) -> impl Fn(io::Error) -> Self {
        move |cause| Self { doing, cause }
    }

    pub fn kind(&self) -> io::ErrorKind {
        self.cause.kind()
    }
}

/// Reads a data plane's counters on any thread, while the data plane goes on with its work.
pub trait CounterReader: Send + fmt::Debug {
    /// An interface that has gone meanwhile is left out.
    fn read(&self, interfaces: &[InterfaceName]) -> Result<Counters, DataplaneError>;
}

/// Something that checks packets. What it installs outlives the process.
///
/// Every implementation lets link-scope traffic pass, and touches nothing but its own objects.
pub trait Dataplane: Send + fmt::Debug {
    /// The filters that an earlier process left. Their lists and reverse-path checks are exact, and
    /// their action is `Drop` if they drop anything. One that holds only for a certain link has that
    /// link's index in its device, unless it has gone with the link.
    fn read_back(&mut self) -> Result<Filters, DataplaneError>;

    /// Makes `filters` the only ones installed. They differ from those of the last call that
    /// succeeded only where `touched` says.
    ///
    /// No packet that both the old and the new filter permit is dropped meanwhile. After an error
    /// each interface has one of the two, and the next call mends the rest.
    fn apply(&mut self, filters: &Filters, touched: &Touched) -> Result<(), DataplaneError>;

    /// Whether something else has removed or changed what was installed. If so, the next
    /// [`apply`](Self::apply) restores it. Cheap enough to ask every second.
    fn was_disturbed(&mut self) -> Result<bool, DataplaneError>;

    /// The counters, which updates do not reset. Their cost does not depend on the lists' sizes.
    fn counters(&mut self) -> Result<Counters, DataplaneError>;

    /// For one reading. Without one, the caller takes [`counters`](Self::counters).
    fn counter_reader(&self) -> Option<Box<dyn CounterReader>> {
        None
    }

    /// In no order. Denied packets are sampled whatever the action.
    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError>;

    /// Removes everything that this or an earlier process installed.
    fn flush(&mut self) -> Result<(), DataplaneError>;

    /// How one family's reverse-path check falls short under these settings, if it does.
    fn urpf_limit(&self, _settings: &Settings, _afi: Afi) -> Option<UrpfLimit> {
        None
    }

    /// Does a little of the work that [`apply`](Self::apply) has put off, and returns whether more is
    /// left. A data plane puts off work only if its owner has asked for that.
    fn catch_up(&mut self) -> bool {
        false
    }

    /// Trouble with one interface is no error of [`apply`](Self::apply), since it must not delay
    /// the others. It shows here instead.
    fn shortfalls(&self) -> Vec<Shortfall> {
        Vec::new()
    }
}
