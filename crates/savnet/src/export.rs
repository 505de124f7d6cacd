//! `savnet export`: turns a report of the lists into filters, and prints them in another router's
//! language.

use std::num::NonZeroU32;

use anyhow::{Context, bail};
use savnet_dataplane::export::{self, Export};
use savnet_engine::report::{List, Lists};
use savnet_rules::{Action, AddrSet, Filter, Filters, ListKind, Settings, Urpf};

use crate::render;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub(crate) enum Format {
    /// A table for `nft -f`
    Nftables,
    /// Prefix sets for BIRD 2
    Bird,
    /// Prefix lists for FRR
    Frr,
    /// Firewall filters for Junos
    Junos,
    /// Access lists for Cisco IOS XR
    Iosxr,
    /// As `show rules --json`
    Json,
    /// One line per prefix: the interface, allow or block, and the prefix
    Text,
}

pub(crate) fn print(lists: Lists, format: Format) -> anyhow::Result<()> {
    let format = match format {
        Format::Json => return render::print(&lists, true),
        Format::Nftables => export::Format::Nftables,
        Format::Bird => export::Format::Bird,
        Format::Frr => export::Format::Frr,
        Format::Junos => export::Format::Junos,
        Format::Iosxr => export::Format::IosXr,
        Format::Text => export::Format::Text,
    };
    let filters = filters_of(lists)?;
    let export = Export::new(&filters, format)?;
    render::to_stdout(|out| export.write(out))
}

/// The report may come from a newer daemon. A guess at one of its keywords could invert a list, so an
/// unknown keyword is an error.
fn filters_of(lists: Lists) -> anyhow::Result<Filters> {
    let mut filters = Filters::new();
    for list in lists.interfaces {
        let name = list.name.parse()?;
        let filter =
            filter_of(list).with_context(|| format!("cannot export the list of {name}"))?;
        filters.insert(name, filter);
    }
    Ok(filters)
}

fn filter_of(list: List) -> anyhow::Result<Filter> {
    let kind = match list.list.as_str() {
        "allow" => ListKind::Allow,
        "block" => ListKind::Block,
        other => bail!(unknown_keyword("list", other)),
    };
    let action = match list.action.as_str() {
        "count" => Action::Count,
        "drop" => Action::Drop,
        "rate-limit" => {
            let rate = list.rate_limit.and_then(NonZeroU32::new);
            Action::RateLimit(rate.context("the daemon reports `rate-limit` without a rate")?)
        }
        other => bail!(unknown_keyword("action", other)),
    };
    let mut settings = Settings::new(kind, action);
    settings.enforced = list.enforced;
    settings.urpf = match list.urpf.as_str() {
        "none" => Urpf::None,
        "loose" => Urpf::Loose,
        "strict" => Urpf::Strict,
        other => bail!(unknown_keyword("urpf", other)),
    };

    let listed: AddrSet = list.prefixes.into_iter().collect();
    let permitted = match kind {
        ListKind::Allow => listed,
        ListKind::Block => listed.complement(),
    };
    Ok(Filter { settings, permitted })
}

fn unknown_keyword(key: &str, value: &str) -> String {
    format!(
        "the daemon reports {value:?} as its `{key}`, which this version of savnet does not know; \
         run the same version as the daemon"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filters(list: ListKind, action: Action, urpf: Urpf) -> Filters {
        let mut settings = Settings::new(list, action);
        settings.urpf = urpf;
        settings.enforced = action != Action::Drop;
        let permitted =
            ["10.0.0.0/24", "3fff::/32"].map(|text| text.parse::<ipnet::IpNet>().unwrap());
        [("eth1".parse().unwrap(), Filter { settings, permitted: permitted.into_iter().collect() })]
            .into()
    }

    #[test]
    fn a_report_gives_back_the_filters_that_it_was_made_from() {
        for list in [ListKind::Allow, ListKind::Block] {
            for action in [Action::Count, Action::Drop, Action::RateLimit(NonZeroU32::MAX)] {
                for urpf in [Urpf::None, Urpf::Loose, Urpf::Strict] {
                    let filters = filters(list, action, urpf);
                    assert_eq!(filters_of(Lists::from(&filters)).unwrap(), filters);
                }
            }
        }
    }

    #[test]
    fn a_report_that_is_not_understood_is_refused() {
        let error_after = |change: fn(&mut List)| {
            let mut lists = Lists::from(&filters(ListKind::Allow, Action::Drop, Urpf::None));
            change(&mut lists.interfaces[0]);
            format!("{:#}", filters_of(lists).unwrap_err())
        };
        let error = error_after(|list| list.list = "grey".into());
        assert!(error.contains("eth1: the daemon reports \"grey\" as its `list`"), "{error}");
        assert!(error_after(|list| list.action = "mark".into()).contains("`action`"));
        assert!(error_after(|list| list.urpf = "feasible".into()).contains("`urpf`"));
        assert!(error_after(|list| list.action = "rate-limit".into()).contains("without a rate"));
    }
}
