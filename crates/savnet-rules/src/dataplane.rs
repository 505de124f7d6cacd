//! What a data plane must do with its filters, and what it reports.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;
use std::{fmt, io};

use savnet_codec::Afi;
use serde::{Deserialize, Serialize};

use crate::{Filters, InterfaceName, Settings, Touched, Urpf};

/// Packets of one family on one interface.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tally {
    pub checked: u64,
    /// The packets whose source failed the check, whatever the action.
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
    /// How many denied packets of one interface are sampled each second.
    pub const RATE: u32 = 10;
    /// How many are sampled at once after a quiet time.
    pub const BURST: u32 = 100;
    /// How long a source is remembered after its last sample.
    pub const LIFETIME: Duration = Duration::from_secs(600);
    /// How many sources are remembered.
    pub const CAPACITY: u32 = 65_536;
}

/// A reverse-path check that a data plane cannot make as the kernel's `rp_filter` would. The
/// packets that fail it are counted as denied, and pass.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct UrpfLimit {
    /// The strictest check whose failure still meets the interface's action.
    pub enforced: Urpf,
    /// The rest of a sentence that begins "the check".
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
    /// The interface's packets get the same verdicts, but on the tc hook instead of XDP.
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
    /// their action is `Drop` if they drop anything. A filter that applies only to one particular
    /// link has that link's index in its device, unless the filter has gone with the link.
    fn read_back(&mut self) -> Result<Filters, DataplaneError>;

    /// Makes `filters` the only ones installed. They differ from those of the last call that
    /// succeeded only where `touched` says.
    ///
    /// No packet that both the old and the new filter permit is dropped meanwhile. After an error
    /// each interface has one of the two, and the next call repairs the rest.
    fn apply(&mut self, filters: &Filters, touched: &Touched) -> Result<(), DataplaneError>;

    /// Whether something else has removed or changed what was installed. If so, the next
    /// [`apply`](Self::apply) restores it. This is cheap enough to call every second.
    fn was_disturbed(&mut self) -> Result<bool, DataplaneError>;

    /// The counters, which updates do not reset. Their cost does not depend on the lists' sizes.
    fn counters(&mut self) -> Result<Counters, DataplaneError>;

    /// A reader that is good for one reading. If there is none, call [`counters`](Self::counters).
    fn counter_reader(&self) -> Option<Box<dyn CounterReader>> {
        None
    }

    /// The sources that were denied lately, in no order. Denied packets are sampled whatever the action.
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

    /// The filters that are not installed as they were asked for. Trouble with one interface does
    /// not make [`apply`](Self::apply) fail, since that would delay the other interfaces.
    fn shortfalls(&self) -> Vec<Shortfall> {
        Vec::new()
    }
}
