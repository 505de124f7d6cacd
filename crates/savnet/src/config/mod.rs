//! The configuration file. `docs/configuration.md` describes each key.

mod error;
mod feeds;
mod interfaces;
mod paths;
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
use self::values::{override_with, plain};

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
    /// Where to listen for BGP. This is empty if there is no peer.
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

    /// Reads only `control_socket`, so that a command reaches the daemon even if the rest of the
    /// file is wrong or its secrets are unreadable.
    pub(crate) fn control_socket_of(path: &Path) -> anyhow::Result<PathBuf> {
        let text = read_text(path)?;
        let (mut table, errors) = DeTable::parse_recoverable(&text);
        lowercase_keys(table.get_mut());

        let value = table.get_ref().get("control_socket");
        if let Some(socket) = value.and_then(|value| value.get_ref().as_str()) {
            return Ok(paths::resolve(path, socket));
        }
        // A syntax error may have hidden the key. The default could then be another daemon's socket.
        if let Some(error) = errors.first()
            && text.contains("control_socket")
        {
            return Err(Mistake::from(error).locate(&text, path));
        }
        Ok(DEFAULT_CONTROL_SOCKET.into())
    }

    fn parse(text: &str, path: &Path) -> anyhow::Result<Self> {
        let file = deserialize(text).map_err(|error| Mistake::from(&error).locate(text, path))?;
        Self::check(&file, path).map_err(|mistake| mistake.locate(text, path))
    }

    fn check(file: &schema::File, path: &Path) -> Result<Self, Mistake> {
        let speaker = speaker(file);
        let mut engine = savnet_engine::Config::new(policy(file)?);
        engine.peers = peers::check(file, &speaker, path)?;
        engine.speaker = speaker;
        engine.safety = safety(&file.dataplane);
        feeds::configure(&mut engine, file, path)?;

        let control_socket = file.control_socket.as_deref().unwrap_or(DEFAULT_CONTROL_SOCKET);
        let listen = if engine.peers.is_empty() { Vec::new() } else { peers::listen(&file.bgp) };
        Ok(Self {
            engine,
            control_socket: paths::resolve(path, control_socket),
            state_file: file.state_file.as_deref().map(|name| paths::resolve(path, name)),
            backend: file.dataplane.backend.map_or(Backend::Nftables, |backend| backend.0),
            ebpf_hook: file.dataplane.ebpf_hook.map_or(EbpfHook::Tc, |hook| hook.0),
            listen,
            bmp_listen: file.routes.bmp_listen.map(|address| address.0),
            metrics_listen: file.metrics.listen.map(|address| address.0),
        })
    }
}

fn safety(table: &schema::Dataplane) -> SafetyConfig {
    let mut safety = SafetyConfig::default();
    override_with(&mut safety.tighten_delay, table.tighten_delay);
    override_with(&mut safety.startup_wait, table.startup_wait);
    override_with(&mut safety.hold_back, table.hold_back);
    safety
}

fn speaker(file: &schema::File) -> SpeakerConfig {
    let bgp = &file.bgp;
    let router_id = file.router_id.0;
    let mut speaker = SpeakerConfig::new(router_id);
    speaker.cluster_id = bgp.cluster_id.map_or(router_id, |id| id.0);
    speaker.block_communities = plain(&bgp.block_communities);
    override_with(&mut speaker.stale_time, bgp.stale_time);
    speaker.vpn = bgp.vpn_route_target.map(|target| VpnConvention {
        asn: file.asn.0,
        route_target: target.0,
        rd_number: bgp.vpn_rd_number.unwrap_or(DEFAULT_RD_NUMBER),
    });
    speaker
}

fn policy(file: &schema::File) -> Result<Policy, Mistake> {
    let schema::Local { prefixes, shared_prefixes, communities } = &file.local;
    let mut policy = Policy::new(file.asn.0, file.router_id.0);
    policy.own_prefixes = plain(&file.own_prefixes);
    policy.block_communities = plain(&file.bgp.block_communities);
    policy.local = interfaces::sources(prefixes, shared_prefixes, communities)?;
    policy.interfaces = interfaces::check(file)?;
    policy.bicone = feeds::bicone(&file.bicone)?;
    Ok(policy)
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_SIZE,
        "{} is larger than the limit of 64 MiB",
        path.display()
    );
    Ok(savnet_feeds::decode_text(&bytes))
}

fn deserialize(text: &str) -> Result<schema::File, toml::de::Error> {
    let mut table = DeTable::parse(text)?;
    lowercase_keys(table.get_mut());
    serde::Deserialize::deserialize(Deserializer::from(table))
}

/// Keys may be in any letter case. If two keys differ only in case, one of them is left as it is,
/// and is later reported as unknown.
fn lowercase_keys(table: &mut DeTable<'_>) {
    let keys: Vec<_> = table.keys().cloned().collect();
    for key in keys {
        let lowercase = key.get_ref().to_lowercase();
        if !table.contains_key(lowercase.as_str())
            && let Some(value) = table.remove(&key)
        {
            table.insert(Spanned::new(key.span(), lowercase.into()), value);
        }
    }
    for (_, value) in table.iter_mut() {
        lowercase_nested_keys(value.get_mut());
    }
}

fn lowercase_nested_keys(value: &mut DeValue<'_>) {
    match value {
        DeValue::Table(table) => lowercase_keys(table),
        DeValue::Array(items) => {
            for item in items.iter_mut() {
                lowercase_nested_keys(item.get_mut());
            }
        }
        _ => {}
    }
}
