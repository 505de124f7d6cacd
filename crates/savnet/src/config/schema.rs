//! The tables and keys of the configuration file, as they are written.

use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU8, NonZeroU16, NonZeroU32, NonZeroUsize};
use std::time::Duration;

use ipnet::IpNet;
use savnet_codec::{Asn, Community, ExtendedCommunity, RouterId, Safi, Tag};
use savnet_feeds::routes::Vrf;
use savnet_rules::{Method, NamePattern};
use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::values::{Value, keywords};

pub(super) type List<T> = Vec<Value<T>>;
/// An optional value with its position in the file, so that a later check can name its line.
pub(super) type Placed<T> = Option<Spanned<T>>;

keywords! {
    #[derive(Serialize, Deserialize)]
    pub(crate) Backend, "a backend" { Nftables = "nftables", Ebpf = "ebpf", None = "none" }
}
keywords! {
    #[derive(Serialize, Deserialize)]
    pub(crate) EbpfHook, "a hook" { Tc = "tc", Xdp = "xdp" }
}
keywords! {
    pub(super) Role, "a role" {
        Edge = "edge", Provider = "provider", Peer = "peer", Customer = "customer"
    }
}
keywords! {
    pub(super) AddressSource, "a source of addresses" { Roa = "roa", Toa = "toa" }
}
keywords! {
    pub(super) Homing, "a kind of homing" { Single = "single", Multi = "multi" }
}
keywords! {
    pub(super) Action, "an action" { Count = "count", Drop = "drop", RateLimit = "rate-limit" }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) asn: Value<Asn>,
    pub(super) router_id: Value<RouterId>,
    pub(super) control_socket: Option<String>,
    pub(super) state_file: Option<String>,
    #[serde(default)]
    pub(super) own_prefixes: List<IpNet>,
    #[serde(default)]
    pub(super) bgp: Bgp,
    #[serde(default)]
    pub(super) peer: Vec<Peer>,
    #[serde(default)]
    pub(super) dataplane: Dataplane,
    #[serde(default)]
    pub(super) local: Local,
    #[serde(default)]
    pub(super) interface: Vec<Interface>,
    #[serde(default)]
    pub(super) routes: Routes,
    #[serde(default)]
    pub(super) rpki: Rpki,
    #[serde(default)]
    pub(super) bicone: Bicone,
    #[serde(default)]
    pub(super) metrics: Metrics,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Bgp {
    pub(super) listen: Option<List<SocketAddr>>,
    pub(super) savnet_safi: Placed<u8>,
    pub(super) cluster_id: Option<Value<RouterId>>,
    pub(super) block_communities: List<Community>,
    pub(super) vpn_route_target: Option<Value<ExtendedCommunity>>,
    pub(super) vpn_rd_number: Option<u16>,
    pub(super) stale_time: Option<Value<Duration>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Peer {
    pub(super) address: Spanned<Value<IpAddr>>,
    pub(super) port: Option<NonZeroU16>,
    pub(super) local_address: Placed<Value<IpAddr>>,
    pub(super) asn: Placed<Value<Asn>>,
    pub(super) families: Placed<List<Safi>>,
    #[serde(default)]
    pub(super) passive: bool,
    #[serde(default)]
    pub(super) reflector_client: bool,
    #[serde(default)]
    pub(super) send_next_hop: bool,
    pub(super) hold_time: Placed<Value<Duration>>,
    pub(super) send_hold_time: Placed<Value<Duration>>,
    pub(super) max_prefixes: Option<NonZeroUsize>,
    #[serde(default)]
    pub(super) accept_prefixes: List<IpNet>,
    pub(super) ttl_security: Option<NonZeroU8>,
    pub(super) password_file: Placed<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Dataplane {
    pub(super) backend: Option<Value<Backend>>,
    pub(super) ebpf_hook: Option<Value<EbpfHook>>,
    pub(super) tighten_delay: Option<Value<Duration>>,
    pub(super) startup_wait: Option<Value<Duration>>,
    pub(super) hold_back: Option<Value<Duration>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Local {
    pub(super) prefixes: Placed<List<IpNet>>,
    pub(super) shared_prefixes: Placed<List<IpNet>>,
    pub(super) communities: Placed<List<Community>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Interface {
    pub(super) name: Spanned<Value<NamePattern>>,
    pub(super) role: Option<Value<Role>>,
    pub(super) homing: Placed<Value<Homing>>,
    pub(super) tag: Placed<Value<Tag>>,
    pub(super) prefixes: Placed<List<IpNet>>,
    pub(super) shared_prefixes: Placed<List<IpNet>>,
    pub(super) communities: Placed<List<Community>>,
    pub(super) action: Option<Value<Action>>,
    pub(super) rate_limit: Option<NonZeroU32>,
    pub(super) new_link_delay: Placed<Value<Duration>>,
    pub(super) neighbor_as: Placed<List<Asn>>,
    pub(super) method: Placed<Value<Method>>,
    pub(super) loose_urpf: Placed<bool>,
    pub(super) urpf_ignore_default: Placed<bool>,
    pub(super) block_special_purpose: Placed<bool>,
    #[serde(default)]
    pub(super) permit: List<IpNet>,
    #[serde(default)]
    pub(super) block: List<IpNet>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Routes {
    pub(super) files: Vec<String>,
    pub(super) bmp_listen: Option<Value<SocketAddr>>,
    pub(super) bmp_routers: Option<List<IpAddr>>,
    pub(super) bmp_vrf: Option<Value<Vrf>>,
    pub(super) check_kernel: Option<bool>,
    pub(super) max_age: Option<Value<Duration>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Rpki {
    pub(super) rtr: Vec<Spanned<String>>,
    pub(super) files: Vec<String>,
    pub(super) slurm: Vec<String>,
    pub(super) max_age: Option<Value<Duration>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Bicone {
    pub(super) providers: List<Asn>,
    pub(super) tier1: Option<List<Asn>>,
    pub(super) address_sources: Placed<List<AddressSource>>,
    pub(super) guards: Option<bool>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Metrics {
    pub(super) listen: Option<Value<SocketAddr>>,
}
