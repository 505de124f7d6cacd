//! What the daemon may ask of the installer, and the answers.
//!
//! This is all the power that the daemon has over the kernel's filters. The installer does not trust
//! it, so each type here refuses invalid values while it is decoded. Both processes run the same
//! program file, so the encoding needs no version.

use std::borrow::Cow;

use savnet_codec::Afi;
use savnet_engine::report::DataplaneStatus;
use savnet_rules::{
    Action, Counters, Dataplane, Edit, Filter, InterfaceName, Sample, Settings, Shortfall, Urpf,
};
use serde::{Deserialize, Serialize};

/// An error travels as its message.
pub(crate) type Outcome<T> = Result<T, String>;

/// They are taken up in order. Each comment names the type of the answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Takes charge of this network namespace's rules, and reads back what is there:
    /// `Outcome<Filters>`.
    Start,
    /// It has no answer, and no effect on the kernel until `Install`.
    Edit(Box<Edit>),
    /// `()`, once the edits so far have been tried.
    Install,
    /// [`State`].
    State,
    /// `(bool, Filters)`: whether the rules are flushed, and the filters.
    Filters,
    /// `Outcome<Drops>`.
    Drops,
    /// `bool`.
    IsFlushed,
    /// `Option<ReversePathCheck>`, which is `None` if no packet meets the interface's filter.
    ReversePathCheck(InterfaceName),
    /// Removes the rules, and keeps them out until `Resume`: `Outcome<()>`.
    Flush,
    /// `()`.
    Resume,
}

/// A [`savnet_rules::UrpfLimit`] that can be sent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct UrpfLimit {
    pub(crate) enforced: Urpf,
    pub(crate) words: Cow<'static, str>,
}

/// By AFI.
fn urpf_limits(settings: &Settings, dataplane: &dyn Dataplane) -> [Option<UrpfLimit>; 2] {
    Afi::ALL.map(|afi| {
        let limit = dataplane.urpf_limit(settings, afi)?;
        Some(UrpfLimit { enforced: limit.enforced, words: limit.words.into() })
    })
}

/// An interface's reverse-path check as it is installed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReversePathCheck {
    pub(crate) settings: Settings,
    /// By AFI.
    pub(crate) limits: [Option<UrpfLimit>; 2],
}

impl ReversePathCheck {
    pub(super) fn new(settings: &Settings, dataplane: &dyn Dataplane) -> Self {
        Self { settings: settings.clone(), limits: urpf_limits(settings, dataplane) }
    }
}

/// What the reports say of one filter.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct FilterSummary {
    pub(crate) name: InterfaceName,
    /// The index of its link, unless the link's counters also count other interfaces' packets.
    pub(crate) comparable_link: Option<u32>,
    pub(crate) action: Action,
    pub(crate) enforced: bool,
    pub(crate) ranges: usize,
    pub(crate) urpf: Urpf,
    /// By AFI.
    pub(crate) urpf_limits: [Option<UrpfLimit>; 2],
}

impl FilterSummary {
    pub(super) fn new(name: InterfaceName, filter: &Filter, dataplane: &dyn Dataplane) -> Self {
        let Settings { device, link, enforced, urpf, .. } = &filter.settings;
        let device = device.filter(|it| !it.shared || !link.aliases.is_empty());
        Self {
            name,
            comparable_link: device.map(|device| device.index),
            action: filter.settings.effective_action(),
            enforced: *enforced,
            ranges: Afi::ALL.into_iter().map(|afi| filter.range_count(afi)).sum(),
            urpf: *urpf,
            urpf_limits: urpf_limits(&filter.settings, dataplane),
        }
    }
}

/// The installer's share of the status.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) status: DataplaneStatus,
    /// In the order of their names.
    pub(crate) filters: Vec<FilterSummary>,
    pub(crate) counters: Outcome<Counters>,
    pub(crate) shortfalls: Vec<Shortfall>,
    /// The interfaces whose packets do not reach their filters.
    pub(crate) bypassed: Vec<InterfaceName>,
    /// Whether the backend is none, and an earlier daemon's rules are still in the kernel.
    pub(crate) has_orphaned_rules: bool,
    pub(crate) log_lines_suppressed: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Drops {
    /// In the order of their names.
    pub(crate) filters: Vec<FilterSummary>,
    pub(crate) counters: Counters,
    pub(crate) samples: Vec<Sample>,
}
