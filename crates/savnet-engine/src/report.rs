//! What the commands report.
//!
//! | Command | Report |
//! |---|---|
//! | `show status` | [`Status`] |
//! | `show peers` | [`Peers`] |
//! | `show spa` | [`Spas`] |
//! | `show routes` | [`FeedRoutes`] |
//! | `show rules` | [`Lists`] |
//! | `plan` | [`Plan`] |
//! | `explain` | [`Verdict`] |
//!
//! The JSON form of these types is stable: each field is a key of the same name, and keys are only
//! ever added. `None` is `null` unless the field says otherwise. Messages are meant for people, and
//! their wording may change.
//!
//! A key with `#[serde(default)]` was added after the first release. The default lets a newer command
//! read the report of an older daemon.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use savnet_decision::{Selected, TableState};
use savnet_rules::{Action, Explanation, FeedState, Filter, Filters, InterfaceName, Tally};
use serde::{Deserialize, Serialize};

/// The state of the daemon, and whether all is well.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The version of the daemon.
    pub version: String,
    /// Our AS number.
    pub asn: u32,
    /// Our router-id.
    pub router_id: Ipv4Addr,
    /// The time since the daemon started.
    pub uptime_seconds: u64,
    /// Whether `problems` is empty. Warnings do not count.
    pub healthy: bool,
    /// True until every source has delivered its table, or `startup_wait` has passed.
    pub starting: bool,
    /// What the operator should fix, such as a lost source or a held list. One message each.
    pub problems: Vec<String>,
    /// What the operator should know, but may be intended. This includes accepted losses.
    pub warnings: Vec<String>,
    /// Why the last reload was refused. The configuration from before it is still in force.
    pub reload_error: Option<String>,
    /// How many SPAs are selected, our own included.
    pub spas: usize,
    /// Whether we have the SPAs of every router that could permit a source. Also true if the
    /// operator has accepted the loss of those that are missing.
    #[serde(default)]
    pub spas_complete: ByFamily,
    /// How many other routers are known to originate SPAs.
    #[serde(default)]
    pub origins: usize,
    /// How many routers' SPAs do not reach us. 0 if no list needs SPAs.
    #[serde(default)]
    pub origins_lost: usize,
    /// Every input of the rules, with its state.
    pub sources: Vec<Source>,
    /// Every filtered interface.
    pub interfaces: Vec<InterfaceStatus>,
    /// The first five prefix clashes.
    pub clashes: Vec<Clash>,
    /// How many prefix clashes there are in all.
    pub clash_count: usize,
    /// The state of the rules in the kernel.
    pub dataplane: DataplaneStatus,
    /// How often the kernel's routes were read in full, since the last reload.
    pub kernel_dumps: u64,
    /// How often the kernel's route notifications were lost, since the last reload.
    pub kernel_overruns: u64,
    /// How many log lines the rate limit has suppressed.
    pub log_lines_suppressed: u64,
}

/// A yes or no for each address family.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByFamily {
    /// The answer for IPv4.
    pub ipv4: bool,
    /// The answer for IPv6.
    pub ipv6: bool,
}

impl From<[bool; 2]> for ByFamily {
    fn from([ipv4, ipv6]: [bool; 2]) -> Self {
        Self { ipv4, ipv6 }
    }
}

/// What a [`Source`] is. Each variant gives its JSON keyword, and what the source's `name` is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SourceKind {
    /// `kernel`: the kernel's routing table, named `routes`.
    Kernel,
    /// `spa`: the SPAs of one BGP peer, named by the peer's address.
    Spa,
    /// `origin`: a router that originates SPAs, named by its router-id. It is listed only while its
    /// SPAs do not reach us, and the status lists at most 20.
    Origin,
    /// `unicast`: the unicast routes of one BGP peer, named by the peer's address.
    Unicast,
    /// `bmp`: a router that reports its routes by BMP, named by its address.
    Bmp,
    /// `route-files`: all route files together, named by their paths.
    RouteFiles,
    /// `rtr`: an RPKI cache, named by its host and port.
    Rtr,
    /// `rpki-file`: a file of RPKI records, named by its path.
    RpkiFile,
    /// `slurm`: a SLURM file (RFC 8416), named by its path.
    Slurm,
    /// `neighbor`: an AS in some interface's `neighbor_as`, named as in `AS64501`. It is listed
    /// only while its routes are missing from the feeds, and the status lists at most 20.
    Neighbor,
}

impl SourceKind {
    pub(crate) fn gives_routes(self) -> bool {
        matches!(self, Self::Unicast | Self::Bmp | Self::RouteFiles)
    }
}

/// How complete and current the data of a [`Source`] is. Each variant gives its JSON keyword.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SourceState {
    /// `whole`: the data is complete and current.
    Whole,
    /// `partial`: some of the data is current, and some is missing or unreadable.
    Partial,
    /// `stale`: the connection is lost or the file is unreadable. The last good data stays in use.
    Stale,
    /// `held back`: the source has shrunk sharply. This lasts until it recovers, until `hold_back`
    /// has passed, or until `savnet accept`.
    #[serde(rename = "held back")]
    HeldBack,
    /// `missing`: there is no usable data, usually because none has arrived since the start.
    Missing,
    /// `empty`: the source was read, and has no entries.
    Empty,
    /// `expired`: the source had data, which has become too old.
    Expired,
}

impl SourceState {
    /// How far the lists that use a source in this state can rely on it.
    pub(crate) fn severity(self) -> FeedState {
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

/// Writes the same keyword as the JSON has.
impl fmt::Display for SourceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Writes the same keyword as the JSON has.
impl fmt::Display for SourceState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// An input of the rules.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Source {
    /// What the source is.
    pub kind: SourceKind,
    /// Which source of its kind this is. See [`SourceKind`].
    pub name: String,
    /// How complete and current its data is.
    pub state: SourceState,
    /// How many SPAs, routes or RPKI records it has. For the kernel: how many prefixes we
    /// advertise.
    pub entries: usize,
    /// The time since the source last delivered or confirmed its data. 0 while a session keeps its
    /// table current, and `None` if the time is not known.
    pub age_seconds: Option<u64>,
    /// For a file or a cache: the time since its data last changed.
    #[serde(default)]
    pub unchanged_seconds: Option<u64>,
    /// What is wrong with the source. The message is also in [`Status::problems`].
    pub problem: Option<String>,
    /// What else the operator should know. The message is also in [`Status::warnings`].
    pub note: Option<String>,
}

/// The state of one interface's filter.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InterfaceStatus {
    /// The name of the interface.
    pub name: String,
    /// Whether the interface exists on this host.
    pub present: bool,
    /// The kind of list: `allow` or `block`.
    pub list: String,
    /// What is to happen to a denied packet: `count`, `drop` or `rate-limit`.
    pub action: String,
    /// Whether `action` applies now. False while a safety rule or a flush prevents that.
    pub enforced: bool,
    /// How many ranges of addresses the installed list has.
    pub ranges: usize,
    /// Why the list does not tighten. `None` if neither family is held.
    pub held_back: Option<String>,
    /// Which families of the list are held.
    #[serde(default)]
    pub held_families: ByFamily,
    /// How many ranges still pass, because of a hold or a delay, although the rules now deny them.
    pub ranges_waiting: usize,
    /// The IPv4 packets that have arrived.
    pub ipv4: Packets,
    /// The IPv6 packets that have arrived.
    pub ipv6: Packets,
}

/// The packet counters of one family on one interface. They survive updates and restarts.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Packets {
    /// Packets whose source address was checked.
    pub checked: u64,
    /// Checked packets that failed the check, whatever the action.
    pub denied: u64,
    /// Denied packets that were dropped.
    pub dropped: u64,
}

impl From<Tally> for Packets {
    fn from(Tally { checked, denied, dropped, .. }: Tally) -> Self {
        Self { checked, denied, dropped }
    }
}

/// A prefix that is behind interfaces of different groups. Its SPA can name only one group.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Clash {
    /// The prefix.
    pub prefix: IpNet,
    /// The names of the interfaces that the prefix is behind.
    pub interfaces: Vec<String>,
}

/// The state of the rules in the kernel.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DataplaneStatus {
    /// The backend that installs the rules, such as `nftables` or `ebpf`.
    pub backend: String,
    /// Whether the operator has removed the rules with `savnet flush`. A reload puts them back.
    pub flushed: bool,
    /// How many updates were installed.
    pub updates: u64,
    /// How many updates failed. A failed update leaves the old rules in force.
    pub failures: u64,
    /// How often the rules were restored because another program had removed or changed them.
    pub restores: u64,
    /// What is wrong with the data plane now.
    pub error: Option<String>,
}

/// The configured BGP peers.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peers {
    /// Sorted by address.
    pub peers: Vec<Peer>,
}

/// One BGP peer and its session.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    /// The peer's address.
    pub address: IpAddr,
    /// The AS number that is configured for the peer.
    pub asn: u32,
    /// The session's state (RFC 4271): `idle`, `connect`, `active`, `opensent`, `openconfirm` or
    /// `established`.
    pub state: String,
    /// The families in use on the connection, out of `savnet`, `savnet-vpn` and `unicast`. Empty
    /// unless the session is established.
    pub families: Vec<String>,
    /// The peer's router-id, while the session is established.
    pub router_id: Option<Ipv4Addr>,
    /// For how long the session has been established, if it is.
    pub uptime_seconds: Option<u64>,
    /// How often the session has come up.
    pub times_established: u64,
    /// How many UPDATE messages the peer has sent.
    pub updates_received: u64,
    /// How many SPAs we have from the peer. Presence SPAs are not counted.
    pub spas_received: usize,
    /// How many SPAs we advertise to the peer. Presence SPAs are not counted.
    pub spas_advertised: usize,
    /// How many of the peer's SPAs could not be read, and have not been replaced.
    #[serde(default)]
    pub spas_unreadable: usize,
    /// How many unicast routes we have from the peer.
    pub routes_received: usize,
    /// The state of the peer's SPA table. `None` if the peer is not configured to exchange SPAs.
    pub spa_table: Option<SourceState>,
    /// For each reason to ignore an SPA or an attribute in the peer's UPDATEs: how often it
    /// occurred.
    pub ignored: BTreeMap<String, u64>,
    /// What is wrong with the established session, or else why the session last failed.
    pub last_error: Option<String>,
}

/// The selected SPAs.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spas {
    /// Sorted by prefix, and then by origin.
    pub spas: Vec<Spa>,
}

/// One SPA (Source Prefix Advertisement).
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spa {
    /// The router-id of the router that originated the SPA.
    pub origin: Ipv4Addr,
    /// The source prefix.
    pub prefix: IpNet,
    /// The type of the interface group (MIIG): 0 is unknown, 1 is single-homing, 2 is multi-homing.
    pub miig_type: u8,
    /// The tag of the interface group. 0 if the type is unknown.
    pub miig_tag: u32,
    /// The S flag: no other AS sends from this prefix.
    pub source_flag: bool,
    /// The address of the peer that sent the SPA, or `local` for one of our own.
    pub from: String,
    /// Whether this is an old copy, kept from a lost session.
    pub stale: bool,
}

impl From<Vec<Selected>> for Spas {
    /// Sorts the SPAs, which is slow for a large table.
    fn from(mut selected: Vec<Selected>) -> Self {
        selected
            .sort_unstable_by_key(|selected| (selected.spa.key.prefix, selected.spa.key.origin));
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

/// What the route feeds hold.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedRoutes {
    /// The number of routes for each neighbour AS and source, sorted by AS.
    pub neighbors: Vec<NeighborRoutes>,
    /// The prefix that was asked for, if any.
    pub prefix: Option<IpNet>,
    /// The first 1,000 routes that cover `prefix` or lie inside it, sorted by prefix.
    pub routes: Vec<FeedRoute>,
    /// How many more such routes there are.
    pub routes_omitted: usize,
}

/// How many routes one source has from one AS.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NeighborRoutes {
    /// The neighbour's AS number.
    pub asn: u32,
    /// The names or patterns of the interfaces that have this AS in `neighbor_as`.
    pub interfaces: Vec<String>,
    /// The kind of the source. `None` for a neighbour from which no source has a route.
    pub source_kind: Option<SourceKind>,
    /// The name of the source, as in [`Source::name`]. `None` if `source_kind` is.
    pub source: Option<String>,
    /// Whether these routes are kept from before a lost connection or a sharp shrinking.
    pub stale: bool,
    /// The number of IPv4 routes.
    pub ipv4: usize,
    /// The number of IPv6 routes.
    pub ipv6: usize,
}

/// One route in a feed.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedRoute {
    /// The route's destination.
    pub prefix: IpNet,
    /// The kind of the source that has the route.
    pub source_kind: SourceKind,
    /// The name of that source, as in [`Source::name`].
    pub source: String,
    /// Whether the route is kept from before a lost connection or a sharp shrinking.
    pub stale: bool,
    /// The AS of the BGP peer from which the route was received.
    pub peer_asn: u32,
    /// The AS path, nearest AS first.
    pub path: Vec<u32>,
    /// The origin AS. `None` if the path is empty, or was cut before an AS_SET.
    pub origin: Option<u32>,
    /// Which methods ignore the route, and why. `None` if no method does.
    pub ignored: Option<String>,
}

/// The lists of all filtered interfaces.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lists {
    /// One list for each interface.
    pub interfaces: Vec<List>,
}

/// The list of one interface, and how it is applied.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct List {
    /// The name of the interface.
    pub name: String,
    /// `allow` if only `prefixes` are permitted, or `block` if only `prefixes` are denied.
    pub list: String,
    /// What is to happen to a denied packet: `count`, `drop` or `rate-limit`.
    pub action: String,
    /// For the action `rate-limit`: how many denied packets may pass each second.
    pub rate_limit: Option<u32>,
    /// Whether `action` applies. If not, denied packets are at most counted.
    pub enforced: bool,
    /// The reverse-path check that is made as well: `none`, `loose` or `strict`.
    pub urpf: String,
    /// The prefixes of both families, aggregated.
    pub prefixes: Vec<IpNet>,
    /// How the list was made. The key is present only in a plan, and only for an external
    /// interface.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
}

/// The lists that a configuration and its files give, computed without a daemon.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The lists. In JSON, their key `interfaces` is a key of the plan itself.
    #[serde(flatten)]
    pub lists: Lists,
    /// The AS numbers of our provider cone, as Bicone computes it.
    pub provider_cone: Vec<u32>,
    /// The files that were read.
    pub files: Vec<FileRead>,
    /// What the plan leaves out, and why a list would only count. One message each.
    pub warnings: Vec<String>,
}

/// A file that a plan has read.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct FileRead {
    /// The path of the file.
    pub path: String,
    /// What the file holds: `routes`, `rpki` or `slurm`.
    pub kind: String,
    /// How many records were read from the file.
    pub records: usize,
}

impl FileRead {
    pub fn new(path: &std::path::Path, kind: &str, records: usize) -> Self {
        Self { path: path.display().to_string(), kind: kind.into(), records }
    }
}

/// Figures about how an external interface's list was made.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The interface's `method`.
    pub method: String,
    /// From how many distinct prefixes the method made the list. `None` if the method uses no
    /// routes.
    pub prefixes_before_aggregation: Option<usize>,
    /// For Bicone: what each of its four guards exempts from the blocklist, beyond what the guards
    /// before it exempt.
    pub spared_by_guards: Option<[Extent; 4]>,
    /// How many ASes are seen behind the interface's neighbours.
    pub cone_ases: usize,
    /// How many of `cone_ases` have a ROA or a TOA.
    pub cone_ases_with_roas: usize,
    /// How many of `cone_ases` have an ASPA.
    pub cone_ases_with_aspas: usize,
    /// How many prefixes the neighbours announce.
    pub announced: usize,
    /// How many of `announced` a ROA or a TOA covers.
    pub announced_with_roas: usize,
}

/// The size of a set of addresses.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extent {
    /// How many prefixes the set has after aggregation.
    pub prefixes: usize,
    /// How many IPv4 addresses it has.
    pub ipv4_addresses: u64,
    /// How much IPv6 space it has, in /48s, rounded up.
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

/// Whether a source address passes on an interface, and why.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// `permit` or `deny`.
    pub verdict: String,
    /// The reasons, one message each.
    pub reasons: Vec<String>,
}

impl From<Explanation> for Verdict {
    fn from(Explanation { permitted, reasons, .. }: Explanation) -> Self {
        Self { verdict: if permitted { "permit" } else { "deny" }.into(), reasons }
    }
}
