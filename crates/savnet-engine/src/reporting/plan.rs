//! The lists that the inputs give as they are now, with no history and no delay.
//!
//! These run the inter-domain methods on the caller's thread, and use the engine up. They are for a
//! driver that gives it some files and has no data plane.

use std::net::IpAddr;
use std::time::Instant;

use savnet_codec::Afi;
use savnet_feeds::rpki::Merger;
use savnet_rules::{
    Analysis, Evidence, External, Filters, Hold, InterfaceName, InterfacePolicy, Policy,
};

use super::{NotFiltered, few};
use crate::Engine;
use crate::feeds::Snapshot;
use crate::report::{Extent, Lists, Plan, SourceKind, Summary, Verdict};

/// What an analysis borrows, apart from the engine that takes its outcome.
struct Files {
    policy: Policy,
    snapshot: Snapshot,
    evidence: Evidence,
}

impl Engine {
    /// What is wrong with the files that were delivered.
    pub fn file_warnings(&self, now: Instant) -> Vec<String> {
        let mut warnings = Vec::new();
        for source in self.feeds.reports(now) {
            if !matches!(source.kind, SourceKind::Rtr | SourceKind::Bmp) {
                let words = source.note.iter().chain(&source.problem);
                warnings.extend(words.map(|words| format!("{}: {words}", source.name)));
            }
        }
        warnings
    }

    /// A list that a daemon with these inputs would not enforce only counts here too.
    pub fn into_lists(mut self, now: Instant) -> Plan {
        let files = self.files();
        let analysis = self.analyse_files(&files);
        self.plan(&analysis, now)
    }

    /// As [`into_lists`](Self::into_lists), with a summary of each external interface.
    pub fn into_plan(mut self, now: Instant) -> Plan {
        let files = self.files();
        let analysis = self.analyse_files(&files);
        let mut plan = self.plan(&analysis, now);

        let externals = || self.rules.interfaces().map(|(_, entry, _)| entry.external());
        let mut summaries = analysis.summaries(externals().flatten()).into_iter();
        for (list, external) in plan.lists.interfaces.iter_mut().zip(externals()) {
            list.summary = external.and_then(|it| Some(summary(it, summaries.next()?)));
        }
        plan
    }

    /// The verdict of the list that [`into_lists`](Self::into_lists) gives.
    pub fn into_verdict(
        mut self,
        interface: InterfaceName,
        address: IpAddr,
    ) -> Result<Verdict, NotFiltered> {
        let files = self.files();
        let analysis = self.analyse_files(&files);
        let (filters, mut only_counting) = self.planned_filters(&analysis);
        let mut explanation = self.explain_rules(interface, address)?;
        let passes = filters.get(&interface).is_some_and(|it| it.permitted.contains(address));
        if passes && !explanation.permitted {
            explanation.permitted = true;
            explanation.reasons.push(format!("it still passes, since {}", Hold::CustomerRoutes));
        }
        explanation.reasons.splice(..0, analysis.explain(interface, address));
        only_counting.retain(|&(name, _)| name == interface && !explanation.permitted);
        explanation.reasons.extend(only_counting.into_iter().map(|(_, words)| words));
        Ok(explanation.into())
    }

    fn files(&self) -> Files {
        let mut snapshot = self.snapshot();
        let evidence = snapshot.take_evidence(&mut Merger::default());
        Files { policy: self.config.policy.clone(), snapshot, evidence }
    }

    fn analyse_files<'a>(&mut self, files: &'a Files) -> Analysis<'a> {
        let analysis = Analysis::new(&files.policy, &files.evidence);
        self.handle_findings(files.snapshot.review(&files.policy, analysis.tracker()));
        analysis
    }

    fn plan(&mut self, analysis: &Analysis<'_>, now: Instant) -> Plan {
        let (filters, only_counting) = self.planned_filters(analysis);
        let mut warnings = self.file_warnings(now);
        let config = &self.config;
        if !config.peers.is_empty()
            || !config.bmp_routers.is_empty()
            || config.sources.iter().any(|source| source.paths().is_empty())
        {
            warnings.push("what peers, BMP routers and RPKI caches would add is left out".into());
        }
        let edges =
            config.policy.interfaces.iter().filter(|it| is_edge(it) && names_its_sources(it));
        let edges: Vec<_> = edges.map(|edge| edge.name.text().to_string()).collect();
        if !edges.is_empty() {
            warnings.push(format!("the kernel's routes out of {} are left out", few(&edges, ", ")));
        }
        warnings.extend(self.feed_blind_spots());
        warnings.extend(self.withheld_set_c(&filters));
        warnings.extend(only_counting.into_iter().map(|(_, words)| words));
        Plan {
            lists: Lists::from(&filters),
            provider_cone: analysis.provider_cone().into_iter().map(|asn| asn.0).collect(),
            files: Vec::new(),
            warnings,
        }
    }

    /// Says so if the lists leave out part of Set C.
    fn withheld_set_c(&self, planned: &Filters) -> Option<String> {
        let lacking = self.knowledge.completeness().lacks_customer_routes;
        let afi = Afi::ALL.into_iter().find(|&afi| lacking[afi as usize])?;
        let strict = self.rules.filters();
        let differs =
            strict.values().zip(planned.values()).any(|(a, b)| a.permitted != b.permitted);
        let parties = self.missing_feeds(afi, |gap| gap.concerns_customers(&self.config.policy));
        differs.then(|| format!("our own addresses are not denied, since {parties}"))
    }

    /// Also returns why each list that only counts does so.
    fn planned_filters(
        &mut self,
        analysis: &Analysis<'_>,
    ) -> (Filters, Vec<(InterfaceName, String)>) {
        self.rules.handle_lists(analysis.lists());
        let (completeness, mut only_counting) = (self.knowledge.completeness(), Vec::new());
        let mut filters = self.rules.filters_without_set_c(&completeness.doubted_set_c());
        for ((name, policy, _), filter) in self.rules.interfaces().zip(filters.values_mut()) {
            let reason = if is_edge(policy) && !names_its_sources(policy) {
                Some(
                    "its sources are the kernel's routes, which are not read here; name them in \
                      `prefixes`, or ask the daemon"
                        .into(),
                )
            } else {
                let holds = Afi::ALL.map(|afi| completeness.hold(policy, afi));
                let is_empty = !filter.settings.enforced;
                self.describe_holds(holds, policy)
                    .or(is_empty.then(|| "its method finds no source of its neighbour".into()))
            };
            if let Some(reason) = reason {
                filter.settings.enforced = false;
                only_counting.push((name, format!("{name} would only count: {reason}")));
            }
        }
        (filters, only_counting)
    }
}

fn is_edge(policy: &InterfacePolicy) -> bool {
    policy.external().is_none()
}

fn names_its_sources(policy: &InterfacePolicy) -> bool {
    !policy.sources.prefixes.is_empty()
}

fn summary(external: &External, summary: savnet_rules::Summary) -> Summary {
    let extent = |savnet_rules::Extent { prefixes, ipv4_addresses, ipv6_slash_48s, .. }| Extent {
        prefixes,
        ipv4_addresses,
        ipv6_slash_48s,
    };
    let uses_routes = external.method.uses_routes();
    Summary {
        method: external.method.to_string(),
        prefixes_before_aggregation: uses_routes.then_some(summary.prefixes_before_aggregation),
        spared_by_guards: summary.spared.map(|spared| spared.map(extent)),
        cone_ases: summary.cone_ases,
        cone_ases_with_roas: summary.cone_ases_with_roas,
        cone_ases_with_aspas: summary.cone_ases_with_aspas,
        announced: summary.announced,
        announced_with_roas: summary.announced_with_roas,
    }
}
