//! Checks the `[routes]`, `[rpki]` and `[bicone]` tables.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use savnet_engine::SourceId;
use savnet_rules::BiconeSettings;
use toml::Spanned;

use super::error::Mistake;
use super::paths;
use super::schema::{self, AddressSource};
use super::values::{override_with, plain};

pub(super) fn configure(
    engine: &mut savnet_engine::Config,
    file: &schema::File,
    path: &Path,
) -> Result<(), Mistake> {
    let schema::File { routes, rpki, .. } = file;
    engine.sources = sources(file, path)?;
    engine.bmp_routers = bmp_routers(routes);
    override_with(&mut engine.bmp_vrf, routes.bmp_vrf);
    engine.check_kernel = routes.check_kernel.unwrap_or(engine.check_kernel);
    override_with(&mut engine.routes_max_age, routes.max_age);
    override_with(&mut engine.cache_max_age, rpki.max_age);
    Ok(())
}

fn sources(file: &schema::File, path: &Path) -> Result<Vec<SourceId>, Mistake> {
    let resolve = |name: &String| paths::resolve(path, name);
    let mut sources = Vec::new();
    if !file.routes.files.is_empty() {
        sources.push(SourceId::RouteFiles(file.routes.files.iter().map(resolve).collect()));
    }
    sources.extend(file.rpki.files.iter().map(resolve).map(SourceId::RpkiFile));
    sources.extend(file.rpki.slurm.iter().map(resolve).map(SourceId::SlurmFile));
    for entry in &file.rpki.rtr {
        sources.push(SourceId::Cache(cache_address(entry)?));
    }
    Ok(sources)
}

/// An RTR cache is given by a host name or an address, and a port.
fn cache_address(entry: &Spanned<String>) -> Result<String, Mistake> {
    let address = entry.get_ref().trim();
    let (host, port) = address.rsplit_once(':').unwrap_or_default();
    let is_host_name =
        !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
    if (is_host_name && port.parse::<u16>().is_ok()) || address.parse::<SocketAddr>().is_ok() {
        return Ok(address.to_owned());
    }
    let message =
        "write an RTR cache as a host with a port, such as \"127.0.0.1:3323\" or \"[::1]:3323\"";
    Err(Mistake::at(entry, message))
}

fn bmp_routers(table: &schema::Routes) -> Vec<IpAddr> {
    match (&table.bmp_listen, &table.bmp_routers) {
        (None, _) => Vec::new(),
        (Some(_), Some(routers)) => plain(routers),
        (Some(_), None) => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
    }
}

pub(super) fn bicone(table: &schema::Bicone) -> Result<BiconeSettings, Mistake> {
    let mut settings = BiconeSettings::default();
    settings.providers = plain(&table.providers);
    settings.tier1 = table.tier1.as_deref().map_or(settings.tier1, plain);
    settings.guards = table.guards.unwrap_or(settings.guards);
    if let Some(sources) = &table.address_sources {
        let listed = plain(sources.get_ref());
        if listed.is_empty() {
            let message = "`address_sources` is empty; list \"roa\", \"toa\" or both";
            return Err(Mistake::at(sources, message));
        }
        settings.roas = listed.contains(&AddressSource::Roa);
        settings.toas = listed.contains(&AddressSource::Toa);
    }
    Ok(settings)
}
