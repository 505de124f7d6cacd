//! Checks the `[routes]`, `[rpki]` and `[bicone]` tables.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use savnet_engine::SourceId;
use savnet_rules::BiconeSettings;

use super::error::Mistake;
use super::schema::{self, AddressSource};
use super::values::plain;

pub(super) fn configure(
    engine: &mut savnet_engine::Config,
    file: &schema::File,
    path: &Path,
) -> Result<(), Mistake> {
    let schema::File { routes, rpki, .. } = file;
    engine.sources = sources(file, path)?;
    engine.bmp_routers = bmp_routers(routes);
    engine.bmp_vrf = routes.bmp_vrf.map_or(engine.bmp_vrf, |vrf| vrf.0);
    engine.check_kernel = routes.check_kernel.unwrap_or(engine.check_kernel);
    engine.routes_max_age = routes.max_age.map_or(engine.routes_max_age, |age| age.0);
    engine.cache_max_age = rpki.max_age.map_or(engine.cache_max_age, |age| age.0);
    Ok(())
}

fn sources(file: &schema::File, path: &Path) -> Result<Vec<SourceId>, Mistake> {
    let beside = |name: &String| super::beside(path, name);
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
    let mut sources = Vec::new();
    if !file.routes.files.is_empty() {
        sources.push(SourceId::RouteFiles(file.routes.files.iter().map(beside).collect()));
    }
    sources.extend(file.rpki.files.iter().map(beside).map(SourceId::RpkiFile));
    sources.extend(file.rpki.slurm.iter().map(beside).map(SourceId::SlurmFile));
    for address in &file.rpki.rtr {
        sources.push(SourceId::Cache(cache(address)?));
    }
    Ok(sources)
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
