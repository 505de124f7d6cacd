//! What the commands report. The JSON form of these types is a promise: keys are only ever added.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use savnet_decision::Selected;
use savnet_rules::{Action, Explanation, Filter, Filters, InterfaceName, Tally};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) version: String,
    pub(crate) asn: u32,
    pub(crate) router_id: Ipv4Addr,
    pub(crate) uptime_seconds: u64,
    /// Whether `problems` is empty.
    pub(crate) healthy: bool,
    pub(crate) starting: bool,
    pub(crate) problems: Vec<String>,
    pub(crate) warnings: Vec<String>,
    pub(crate) reload_error: Option<String>,
    pub(crate) spas: usize,
    pub(crate) sources: Vec<Source>,
    pub(crate) interfaces: Vec<InterfaceStatus>,
    /// The first few of `clash_count`.
    pub(crate) clashes: Vec<Clash>,
    pub(crate) clash_count: usize,
    pub(crate) dataplane: DataplaneStatus,
    pub(crate) kernel_dumps: u64,
    pub(crate) kernel_overruns: u64,
    pub(crate) log_lines_suppressed: u64,
}

/// An input of the rules.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) kind: String,
    pub(crate) name: String,
    /// `whole` when all is well.
    pub(crate) state: String,
    pub(crate) entries: usize,
    /// Since it last gave or confirmed its data.
    pub(crate) age_seconds: Option<u64>,
    pub(crate) problem: Option<String>,
    pub(crate) note: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InterfaceStatus {
    pub(crate) name: String,
    pub(crate) present: bool,
    pub(crate) list: String,
    pub(crate) action: String,
    pub(crate) enforced: bool,
    pub(crate) ranges: usize,
    /// Why the list does not tighten.
    pub(crate) held_back: Option<String>,
    /// Ranges that pass although the rules now deny them.
    pub(crate) ranges_waiting: usize,
    pub(crate) ipv4: Packets,
    pub(crate) ipv6: Packets,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Packets {
    pub(crate) checked: u64,
    pub(crate) denied: u64,
    pub(crate) dropped: u64,
}

impl From<Tally> for Packets {
    fn from(Tally { checked, denied, dropped, .. }: Tally) -> Self {
        Self { checked, denied, dropped }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Drops {
    pub(crate) interfaces: Vec<InterfaceDrops>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InterfaceDrops {
    pub(crate) name: String,
    pub(crate) action: String,
    pub(crate) ipv4: Packets,
    pub(crate) ipv6: Packets,
    /// The most frequent first.
    pub(crate) top_sources: Vec<DeniedSource>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DeniedSource {
    pub(crate) address: IpAddr,
    pub(crate) samples: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Clash {
    pub(crate) prefix: IpNet,
    pub(crate) interfaces: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct DataplaneStatus {
    pub(crate) backend: String,
    /// The operator removed the rules, and they stay out until a reload.
    pub(crate) flushed: bool,
    pub(crate) updates: u64,
    pub(crate) failures: u64,
    /// How often another program removed or changed our rules.
    pub(crate) restores: u64,
    pub(crate) error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Peers {
    pub(crate) peers: Vec<Peer>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    pub(crate) asn: u32,
    pub(crate) state: String,
    /// Those in use on the connection.
    pub(crate) families: Vec<String>,
    pub(crate) router_id: Option<Ipv4Addr>,
    pub(crate) uptime_seconds: Option<u64>,
    pub(crate) times_established: u64,
    pub(crate) updates_received: u64,
    pub(crate) spas_received: usize,
    pub(crate) spas_advertised: usize,
    pub(crate) routes_received: usize,
    /// The state of its SPA table, if it is to give one.
    pub(crate) spa_table: Option<String>,
    /// How often each fault in its UPDATEs occurred.
    pub(crate) ignored: BTreeMap<String, u64>,
    pub(crate) last_error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Spas {
    pub(crate) spas: Vec<Spa>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Spa {
    pub(crate) origin: Ipv4Addr,
    pub(crate) prefix: IpNet,
    pub(crate) miig_type: u8,
    pub(crate) miig_tag: u32,
    pub(crate) source_flag: bool,
    /// A peer's address, or `local`.
    pub(crate) from: String,
    pub(crate) stale: bool,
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
pub(crate) struct Lists {
    pub(crate) interfaces: Vec<List>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct List {
    pub(crate) name: String,
    pub(crate) list: String,
    pub(crate) action: String,
    pub(crate) rate_limit: Option<u32>,
    pub(crate) enforced: bool,
    pub(crate) urpf: String,
    pub(crate) prefixes: Vec<IpNet>,
    /// Only in a plan.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) summary: Option<Summary>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Plan {
    #[serde(flatten)]
    pub(crate) lists: Lists,
    pub(crate) provider_cone: Vec<u32>,
    pub(crate) files: Vec<FileRead>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct FileRead {
    pub(crate) path: String,
    pub(crate) kind: String,
    pub(crate) records: usize,
}

/// See [`savnet_rules::Summary`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) method: String,
    pub(crate) prefixes_before_aggregation: Option<usize>,
    pub(crate) spared_by_guards: Option<[Extent; 4]>,
    pub(crate) cone_ases: usize,
    pub(crate) cone_ases_with_roas: usize,
    pub(crate) cone_ases_with_aspas: usize,
    pub(crate) announced: usize,
    pub(crate) announced_with_roas: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) prefixes: usize,
    pub(crate) ipv4_addresses: u64,
    pub(crate) ipv6_slash_48s: u64,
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
pub(crate) struct Verdict {
    pub(crate) verdict: String,
    pub(crate) reasons: Vec<String>,
}

impl From<Explanation> for Verdict {
    fn from(Explanation { permitted, reasons, .. }: Explanation) -> Self {
        Self { verdict: if permitted { "permit" } else { "deny" }.into(), reasons }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Check {
    pub(crate) valid: bool,
    pub(crate) warnings: Vec<String>,
}

/// The answer to a command that changes something.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Done {
    pub(crate) message: String,
}

impl From<&str> for Done {
    fn from(message: &str) -> Self {
        Self { message: message.into() }
    }
}
