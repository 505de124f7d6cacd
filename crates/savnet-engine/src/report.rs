//! What the commands report. The JSON form of these types is a promise: keys are only ever added.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use savnet_decision::{Selected, TableState};
use savnet_rules::{Action, Explanation, FeedState, Filter, Filters, InterfaceName, Tally};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub version: String,
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub uptime_seconds: u64,
    /// Whether `problems` is empty.
    pub healthy: bool,
    pub starting: bool,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    pub reload_error: Option<String>,
    pub spas: usize,
    /// Whether we have heard from every router that could permit a source, or the operator has
    /// accepted that we have not.
    #[serde(default)]
    pub spas_complete: ByFamily,
    /// How many other routers are known to originate SPAs, and how many of them we do not hear.
    #[serde(default)]
    pub origins: usize,
    #[serde(default)]
    pub origins_lost: usize,
    pub sources: Vec<Source>,
    pub interfaces: Vec<InterfaceStatus>,
    /// The first few of `clash_count`.
    pub clashes: Vec<Clash>,
    pub clash_count: usize,
    pub dataplane: DataplaneStatus,
    pub kernel_dumps: u64,
    pub kernel_overruns: u64,
    pub log_lines_suppressed: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByFamily {
    pub ipv4: bool,
    pub ipv6: bool,
}

impl From<[bool; 2]> for ByFamily {
    fn from([ipv4, ipv6]: [bool; 2]) -> Self {
        Self { ipv4, ipv6 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SourceKind {
    Kernel,
    /// A peer's SPAs.
    Spa,
    /// A router that originates SPAs, however they reach us.
    Origin,
    Unicast,
    Bmp,
    RouteFiles,
    Rtr,
    RpkiFile,
    Slurm,
    /// An AS that an interface names, whichever feed should show its routes.
    Neighbor,
}

impl SourceKind {
    pub(crate) fn gives_routes(self) -> bool {
        matches!(self, Self::Unicast | Self::Bmp | Self::RouteFiles)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SourceState {
    Whole,
    /// Some of its data is current, and some is missing or unreadable.
    Partial,
    Stale,
    #[serde(rename = "held back")]
    HeldBack,
    Missing,
    Empty,
    Expired,
}

impl SourceState {
    pub(crate) fn trust(self) -> FeedState {
        match self {
            Self::Whole => FeedState::Whole,
            Self::Partial | Self::Stale | Self::HeldBack => FeedState::Doubtful,
            Self::Missing | Self::Empty | Self::Expired => FeedState::Absent,
        }
    }
}

impl From<TableState> for SourceState {
    fn from(state: TableState) -> Self {
        match state {
            TableState::Whole => Self::Whole,
            TableState::Stale => Self::Stale,
            TableState::Expired => Self::Expired,
            _ => Self::Missing,
        }
    }
}

/// As in the JSON.
impl fmt::Display for SourceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// As in the JSON.
impl fmt::Display for SourceState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// An input of the rules.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Source {
    pub kind: SourceKind,
    pub name: String,
    pub state: SourceState,
    pub entries: usize,
    /// Since it last gave or confirmed its data.
    pub age_seconds: Option<u64>,
    /// For a file or a cache: since its data last changed.
    #[serde(default)]
    pub unchanged_seconds: Option<u64>,
    pub problem: Option<String>,
    pub note: Option<String>,
}

impl Source {
    /// A party that we do not hear. That is a problem until the operator accepts it.
    pub(crate) fn lost(
        kind: SourceKind,
        name: impl fmt::Display,
        state: SourceState,
        words: String,
        accepted: bool,
    ) -> Self {
        Self {
            kind,
            name: name.to_string(),
            state,
            entries: 0,
            age_seconds: None,
            unchanged_seconds: None,
            note: accepted.then(|| format!("{words} (accepted)")),
            problem: (!accepted).then_some(words),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InterfaceStatus {
    pub name: String,
    pub present: bool,
    pub list: String,
    pub action: String,
    pub enforced: bool,
    pub ranges: usize,
    /// Why the list does not tighten.
    pub held_back: Option<String>,
    /// Which families of it do not.
    #[serde(default)]
    pub held_families: ByFamily,
    /// Ranges that pass although the rules now deny them.
    pub ranges_waiting: usize,
    pub ipv4: Packets,
    pub ipv6: Packets,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Packets {
    pub checked: u64,
    pub denied: u64,
    pub dropped: u64,
}

impl From<Tally> for Packets {
    fn from(Tally { checked, denied, dropped, .. }: Tally) -> Self {
        Self { checked, denied, dropped }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Clash {
    pub prefix: IpNet,
    pub interfaces: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DataplaneStatus {
    pub backend: String,
    /// The operator removed the rules, and they stay out until a reload.
    pub flushed: bool,
    pub updates: u64,
    pub failures: u64,
    /// How often another program removed or changed our rules.
    pub restores: u64,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peers {
    pub peers: Vec<Peer>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    pub address: IpAddr,
    pub asn: u32,
    pub state: String,
    /// Those in use on the connection.
    pub families: Vec<String>,
    pub router_id: Option<Ipv4Addr>,
    pub uptime_seconds: Option<u64>,
    pub times_established: u64,
    pub updates_received: u64,
    pub spas_received: usize,
    pub spas_advertised: usize,
    /// How many of its SPAs could not be read, and have not been replaced.
    #[serde(default)]
    pub spas_unreadable: usize,
    pub routes_received: usize,
    /// The state of its SPA table, if it is to give one.
    pub spa_table: Option<SourceState>,
    /// How often each fault in its UPDATEs occurred.
    pub ignored: BTreeMap<String, u64>,
    pub last_error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spas {
    pub spas: Vec<Spa>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spa {
    pub origin: Ipv4Addr,
    pub prefix: IpNet,
    pub miig_type: u8,
    pub miig_tag: u32,
    pub source_flag: bool,
    /// A peer's address, or `local`.
    pub from: String,
    pub stale: bool,
}

impl From<Vec<Selected>> for Spas {
    /// Sorts them, which takes a while for a large table.
    fn from(mut selected: Vec<Selected>) -> Self {
        selected.sort_unstable_by_key(|it| (it.spa.key.prefix, it.spa.key.origin));
        Self { spas: selected.into_iter().map(Into::into).collect() }
    }
}

impl From<Selected> for Spa {
    fn from(Selected { spa, from, stale, .. }: Selected) -> Self {
        Self {
            origin: spa.key.origin.0,
            prefix: spa.key.prefix,
            miig_type: spa.miig.miig_type(),
            miig_tag: spa.miig.tag(),
            source_flag: spa.source_only,
            from: from.map_or("local".into(), |peer| peer.to_string()),
            stale,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedRoutes {
    pub neighbors: Vec<NeighborRoutes>,
    /// The one that was asked for. `routes` are those that overlap it.
    pub prefix: Option<IpNet>,
    pub routes: Vec<FeedRoute>,
    pub routes_omitted: usize,
}

/// How many routes one source has from one AS.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NeighborRoutes {
    pub asn: u32,
    /// Those that name it.
    pub interfaces: Vec<String>,
    /// `None` for a neighbour that no source shows.
    pub source_kind: Option<SourceKind>,
    pub source: Option<String>,
    pub stale: bool,
    pub ipv4: usize,
    pub ipv6: usize,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedRoute {
    pub prefix: IpNet,
    pub source_kind: SourceKind,
    pub source: String,
    pub stale: bool,
    pub peer_asn: u32,
    pub path: Vec<u32>,
    /// `None` if the path is empty, or was cut before an AS_SET.
    pub origin: Option<u32>,
    /// By which methods, and why.
    pub ignored: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lists {
    pub interfaces: Vec<List>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct List {
    pub name: String,
    pub list: String,
    pub action: String,
    pub rate_limit: Option<u32>,
    pub enforced: bool,
    pub urpf: String,
    pub prefixes: Vec<IpNet>,
    /// Only in a plan.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Plan {
    #[serde(flatten)]
    pub lists: Lists,
    pub provider_cone: Vec<u32>,
    pub files: Vec<FileRead>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct FileRead {
    pub path: String,
    pub kind: String,
    pub records: usize,
}

impl FileRead {
    pub fn new(path: &std::path::Path, kind: &str, records: usize) -> Self {
        Self { path: path.display().to_string(), kind: kind.into(), records }
    }
}

/// See [`savnet_rules::Summary`].
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    pub method: String,
    pub prefixes_before_aggregation: Option<usize>,
    pub spared_by_guards: Option<[Extent; 4]>,
    pub cone_ases: usize,
    pub cone_ases_with_roas: usize,
    pub cone_ases_with_aspas: usize,
    pub announced: usize,
    pub announced_with_roas: usize,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extent {
    pub prefixes: usize,
    pub ipv4_addresses: u64,
    pub ipv6_slash_48s: u64,
}

impl From<&Filters> for Lists {
    fn from(filters: &Filters) -> Self {
        let list = |(name, filter): (&InterfaceName, &Filter)| List {
            name: name.to_string(),
            list: filter.settings.list.to_string(),
            action: filter.settings.action.to_string(),
            rate_limit: match filter.settings.action {
                Action::RateLimit(rate) => Some(rate.get()),
                _ => None,
            },
            enforced: filter.settings.enforced,
            urpf: filter.settings.urpf.to_string(),
            prefixes: filter.list().prefixes().collect(),
            summary: None,
        };
        Self { interfaces: filters.iter().map(list).collect() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    pub verdict: String,
    pub reasons: Vec<String>,
}

impl From<Explanation> for Verdict {
    fn from(Explanation { permitted, reasons, .. }: Explanation) -> Self {
        Self { verdict: if permitted { "permit" } else { "deny" }.into(), reasons }
    }
}
