//! The configuration file. `docs/configuration.md` describes each key.

mod error;
mod feeds;
mod interfaces;
mod peers;
mod schema;
#[cfg(test)]
mod tests;
mod values;

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use savnet_codec::VpnConvention;
use savnet_decision::SpeakerConfig;
use savnet_rules::{Policy, SafetyConfig};
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use self::error::Mistake;
pub(crate) use self::schema::{Backend, EbpfHook};
use self::values::plain;

pub(crate) const DEFAULT_PATH: &str = "/etc/savnet/savnet.toml";
pub(crate) const DEFAULT_CONTROL_SOCKET: &str = "/run/savnet/control.sock";
const MAX_FILE_SIZE: u64 = 64 << 20;
const DEFAULT_RD_NUMBER: u16 = 65251;

/// A configuration that has passed every check which needs only its own files.
#[derive(Debug, Clone)]
pub(crate) struct Config {
    pub(crate) engine: savnet_engine::Config,
    pub(crate) control_socket: PathBuf,
    pub(crate) state_file: Option<PathBuf>,
    pub(crate) backend: Backend,
    pub(crate) ebpf_hook: EbpfHook,
    /// For BGP. Empty if there is no peer.
    pub(crate) listen: Vec<SocketAddr>,
    pub(crate) bmp_listen: Option<SocketAddr>,
    pub(crate) metrics_listen: Option<SocketAddr>,
}

impl Config {
    pub(crate) fn load(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&read_text(path)?, path)
    }

    pub(crate) fn has_files(&self) -> bool {
        self.engine.sources.iter().any(|source| !source.paths().is_empty())
    }

    /// Only where the daemon listens, so that a command reaches it whatever else is wrong in the
    /// file, and whether or not its secrets are readable.
    pub(crate) fn control_socket_of(path: &Path) -> anyhow::Result<PathBuf> {
        let text = read_text(path)?;
        let (mut table, errors) = DeTable::parse_recoverable(&text);
        lower_keys(table.get_mut());
        match (
            table.get_ref().get("control_socket").and_then(|value| value.get_ref().as_str()),
            errors.first(),
        ) {
            (Some(socket), _) => Ok(beside(path, socket)),
            (None, Some(error)) if text.contains("control_socket") => {
                Err(Mistake::from(error).locate(&text, path))
            }
            (None, _) => Ok(DEFAULT_CONTROL_SOCKET.into()),
        }
    }

    fn parse(text: &str, path: &Path) -> anyhow::Result<Self> {
        let parse = || {
            let mut table = DeTable::parse(text).map_err(|error| Mistake::from(&error))?;
            lower_keys(table.get_mut());
            let file = serde::Deserialize::deserialize(Deserializer::from(table));
            Self::check(file.map_err(|error| Mistake::from(&error))?, path)
        };
        parse().map_err(|mistake| mistake.locate(text, path))
    }

    fn check(file: schema::File, path: &Path) -> Result<Self, Mistake> {
        let (asn, router_id) = (file.asn.0, file.router_id.0);

        let mut safety = SafetyConfig::default();
        let timers = &file.dataplane;
        safety.tighten_delay = timers.tighten_delay.map_or(safety.tighten_delay, |value| value.0);
        safety.startup_wait = timers.startup_wait.map_or(safety.startup_wait, |value| value.0);
        safety.hold_back = timers.hold_back.map_or(safety.hold_back, |value| value.0);

        let bgp = &file.bgp;
        let mut speaker = SpeakerConfig::new(router_id);
        speaker.cluster_id = bgp.cluster_id.map_or(router_id, |id| id.0);
        speaker.block_communities = plain(&bgp.block_communities);
        speaker.stale_time = bgp.stale_time.map_or(speaker.stale_time, |value| value.0);
        let rd_number = bgp.vpn_rd_number.unwrap_or(DEFAULT_RD_NUMBER);
        speaker.vpn = bgp.vpn_route_target.map(|target| VpnConvention {
            asn,
            route_target: target.0,
            rd_number,
        });

        let mut policy = Policy::new(asn, router_id);
        policy.own_prefixes = plain(&file.own_prefixes);
        policy.block_communities = speaker.block_communities.clone();
        policy.local = interfaces::sources(
            &file.local.prefixes,
            &file.local.shared_prefixes,
            &file.local.communities,
        )?;
        policy.interfaces = interfaces::check(&file)?;

        policy.bicone = feeds::bicone(&file.bicone)?;

        let mut engine = savnet_engine::Config::new(policy);
        engine.peers = peers::check(&file, &speaker, path)?;
        engine.speaker = speaker;
        engine.safety = safety;
        feeds::configure(&mut engine, &file, path)?;
        Ok(Self {
            control_socket: beside(
                path,
                file.control_socket.as_deref().unwrap_or(DEFAULT_CONTROL_SOCKET),
            ),
            state_file: file.state_file.as_deref().map(|name| beside(path, name)),
            backend: file.dataplane.backend.map_or(Backend::Nftables, |backend| backend.0),
            ebpf_hook: file.dataplane.ebpf_hook.map_or(EbpfHook::Tc, |hook| hook.0),
            listen: if engine.peers.is_empty() { Vec::new() } else { peers::listen(bgp) },
            bmp_listen: file.routes.bmp_listen.map(|address| address.0),
            engine,
            metrics_listen: file.metrics.listen.map(|address| address.0),
        })
    }
}

/// Paths in a configuration are relative to the file.
fn beside(file: &Path, path: &str) -> PathBuf {
    file.parent().unwrap_or(Path::new("")).join(path)
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_SIZE,
        "{} is larger than the limit of 64 MiB",
        path.display()
    );
    Ok(savnet_feeds::decode_text(&bytes))
}

/// Keys may be in any letter case. Two that differ only in it stay apart, and one is then unknown.
fn lower_keys(table: &mut DeTable<'_>) {
    fn descend(value: &mut DeValue<'_>) {
        match value {
            DeValue::Table(table) => lower_keys(table),
            DeValue::Array(items) => items.iter_mut().for_each(|item| descend(item.get_mut())),
            _ => {}
        }
    }
    let keys: Vec<_> = table.keys().cloned().collect();
    for key in keys {
        let lower = key.get_ref().to_lowercase();
        if !table.contains_key(lower.as_str())
            && let Some(value) = table.remove(&key)
        {
            table.insert(Spanned::new(key.span(), lower.into()), value);
        }
    }
    table.iter_mut().for_each(|(_, value)| descend(value.get_mut()));
}
