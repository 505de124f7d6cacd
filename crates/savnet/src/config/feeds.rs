//! Checks the `[routes]`, `[rpki]` and `[bicone]` tables.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use savnet_rules::BiconeSettings;

use super::error::Mistake;
use super::schema::{self, AddressSource};
use super::values::plain;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct FeedsConfig {
    pub(crate) route_files: Vec<PathBuf>,
    pub(crate) bmp_listen: Option<SocketAddr>,
    pub(crate) bmp_routers: Vec<IpAddr>,
    /// Each a host or an address, with a port.
    pub(crate) rtr: Vec<String>,
    pub(crate) rpki_files: Vec<PathBuf>,
    pub(crate) slurm_files: Vec<PathBuf>,
}

impl FeedsConfig {
    pub(crate) fn has_files(&self) -> bool {
        !self.route_files.is_empty() || !self.rpki_files.is_empty() || !self.slurm_files.is_empty()
    }

    pub(crate) fn has_rpki(&self) -> bool {
        !self.rtr.is_empty() || !self.rpki_files.is_empty() || !self.slurm_files.is_empty()
    }
}

pub(super) fn check(file: &schema::File, path: &Path) -> Result<FeedsConfig, Mistake> {
    let paths = |names: &[String]| names.iter().map(|name| super::beside(path, name)).collect();
    let cache = |text: &toml::Spanned<String>| {
        let (host, port) = text.get_ref().trim().rsplit_once(':').unwrap_or_default();
        let is_name = !host.is_empty()
            && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
        let valid = (is_name && port.parse::<u16>().is_ok())
            || text.get_ref().trim().parse::<SocketAddr>().is_ok();
        let mistake = || {
            Mistake::at(
                text,
                "a cache is a host with a port, such as \"127.0.0.1:3323\" or \"[::1]:3323\"",
            )
        };
        valid.then(|| text.get_ref().trim().to_owned()).ok_or_else(mistake)
    };
    let this_host = || vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    Ok(FeedsConfig {
        route_files: paths(&file.routes.files),
        bmp_listen: file.routes.bmp_listen.map(|address| address.0),
        bmp_routers: file.routes.bmp_routers.as_deref().map_or_else(this_host, plain),
        rtr: file.rpki.rtr.iter().map(cache).collect::<Result<_, _>>()?,
        rpki_files: paths(&file.rpki.files),
        slurm_files: paths(&file.rpki.slurm),
    })
}

pub(super) fn bicone(table: &schema::Bicone) -> Result<BiconeSettings, Mistake> {
    let mut settings = BiconeSettings::default();
    settings.providers = plain(&table.providers);
    settings.tier1 = table.tier1.as_deref().map_or(settings.tier1, plain);
    settings.guards = table.guards.unwrap_or(settings.guards);
    if let Some(sources) = &table.address_sources {
        let listed = plain(sources.get_ref());
        if listed.is_empty() {
            return Err(Mistake::at(
                sources,
                "Bicone needs a source of addresses: \"roa\", \"toa\" or both",
            ));
        }
        (settings.roas, settings.toas) =
            (listed.contains(&AddressSource::Roa), listed.contains(&AddressSource::Toa));
    }
    Ok(settings)
}
