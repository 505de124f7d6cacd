//! The lists that the inputs give as they are now, with no history and no delay.
//!
//! The `into_` functions run the inter-domain methods on the caller's thread, and consume the engine.
//! They are for a driver that only delivers files, and has no data plane.

use std::net::IpAddr;
use std::time::Instant;

use savnet_codec::Afi;
use savnet_feeds::rpki::Merger;
use savnet_rules::{
    Analysis, Completeness, Evidence, External, Filter, Filters, Hold, InterfaceName,
    InterfacePolicy, Policy,
};

use super::NotFiltered;
use crate::Engine;
use crate::feeds::Snapshot;
use crate::report::{Extent, Lists, Plan, SourceKind, Summary, Verdict};
use crate::words::few;

/// What an [`Analysis`] borrows. It is a copy, so that the engine can change while the analysis lives.
struct Files {
    policy: Policy,
    snapshot: Snapshot,
    evidence: Evidence,
}

/// The filters of a plan.
struct Planned {
    filters: Filters,
    /// For each list that would only count, a message that says why.
    only_counting: Vec<(InterfaceName, String)>,
}

impl Engine {
    /// What is wrong with the files that were delivered.
    pub fn file_warnings(&self, now: Instant) -> Vec<String> {
        let mut warnings = Vec::new();
        for source in self.feeds.reports(now) {
            if !matches!(source.kind, SourceKind::Rtr | SourceKind::Bmp) {
                for message in source.note.iter().chain(&source.problem) {
                    warnings.push(format!("{}: {message}", source.name));
                }
            }
        }
        warnings
    }

    /// The list of each interface. If a daemon with these inputs would not enforce a list, the plan
    /// does not enforce it either.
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

        let externals = || self.rules.interfaces().map(|(_, policy, _)| policy.external());
        let mut summaries = analysis.summaries(externals().flatten()).into_iter();
        for (list, external) in plan.lists.interfaces.iter_mut().zip(externals()) {
            if let Some(external) = external {
                list.summary = summaries.next().map(|summary| report_summary(external, summary));
            }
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
        let Planned { filters, only_counting } = self.planned_filters(&analysis);
        let mut explanation = self.explain_rules(interface, address)?;

        // A planned list is looser than the rules only where it leaves out part of Set C.
        let passes =
            filters.get(&interface).is_some_and(|filter| filter.permitted.contains(address));
        if passes && !explanation.permitted {
            explanation.permitted = true;
            explanation.reasons.push(format!("it still passes, because {}", Hold::CustomerRoutes));
        }
        explanation.reasons.splice(..0, analysis.explain(interface, address));
        for (name, message) in only_counting {
            if name == interface && !explanation.permitted {
                explanation.reasons.push(message);
            }
        }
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
        let Planned { filters, only_counting } = self.planned_filters(analysis);
        let mut warnings = self.file_warnings(now);
        warnings.extend(self.omitted_input_warnings());
        warnings.extend(self.feed_warnings());
        warnings.extend(self.reduced_set_c_warning(&filters));
        warnings.extend(only_counting.into_iter().map(|(_, message)| message));
        Plan {
            lists: Lists::from(&filters),
            provider_cone: analysis.provider_cone().into_iter().map(|asn| asn.0).collect(),
            files: Vec::new(),
            warnings,
        }
    }

    /// Names the inputs that a daemon would use, and that a plan cannot.
    fn omitted_input_warnings(&self) -> Vec<String> {
        let config = &self.config;
        let mut warnings = Vec::new();
        let has_cache = config.sources.iter().any(|source| source.paths().is_empty());
        if !config.peers.is_empty() || !config.bmp_routers.is_empty() || has_cache {
            warnings.push(
                "the data of peers, BMP routers and RPKI caches is left out, because only the daemon \
                 connects to them; its lists may differ from these"
                    .into(),
            );
        }

        let mut edges = Vec::new();
        for interface in &config.policy.interfaces {
            if is_edge(interface) && names_its_sources(interface) {
                edges.push(interface.name.text().to_string());
            }
        }
        if !edges.is_empty() {
            warnings.push(format!(
                "the kernel's routes out of {} are left out, so the daemon may permit more there",
                few(&edges, ", ")
            ));
        }
        warnings
    }

    /// A warning if the planned lists leave out part of Set C.
    fn reduced_set_c_warning(&self, planned: &Filters) -> Option<String> {
        let lacks_customer_routes = self.knowledge.completeness().lacks_customer_routes;
        let afi = Afi::ALL.into_iter().find(|&afi| lacks_customer_routes[afi as usize])?;
        if !permit_differently(&self.rules.filters(), planned) {
            return None;
        }
        let gaps = self.summarize_feed_gaps(afi, |gap| gap.concerns_customers(&self.config.policy));
        Some(format!(
            "our own addresses are not denied, because a customer may be announcing some of them: \
             {gaps}"
        ))
    }

    fn planned_filters(&mut self, analysis: &Analysis<'_>) -> Planned {
        self.rules.handle_lists(analysis.lists());
        let completeness = self.knowledge.completeness();
        let mut filters = self.rules.filters_without_set_c(&completeness.doubted_set_c());
        let mut only_counting = Vec::new();
        for ((name, policy, _), filter) in self.rules.interfaces().zip(filters.values_mut()) {
            if let Some(reason) = self.why_only_counting(policy, filter, &completeness) {
                filter.settings.enforced = false;
                only_counting.push((name, format!("{name} would only count: {reason}")));
            }
        }
        Planned { filters, only_counting }
    }

    fn why_only_counting(
        &self,
        policy: &InterfacePolicy,
        filter: &Filter,
        completeness: &Completeness,
    ) -> Option<String> {
        if is_edge(policy) && !names_its_sources(policy) {
            let reason = "its sources are the kernel's routes, which this command does not read; \
                          list them in `prefixes`, or ask the running daemon";
            return Some(reason.into());
        }
        let holds = Afi::ALL.map(|afi| completeness.hold(policy, afi));
        if let Some(reason) = self.describe_holds(holds, policy) {
            return Some(reason);
        }
        if !filter.settings.enforced {
            let reason = "its method finds no source address for its neighbours; check \
                          `neighbor_as`, and that the files have their routes";
            return Some(reason.into());
        }
        None
    }
}

/// Whether two sets of filters differ in what they permit. Both must have the same interfaces.
fn permit_differently(left: &Filters, right: &Filters) -> bool {
    left.values().zip(right.values()).any(|(left, right)| left.permitted != right.permitted)
}

fn is_edge(policy: &InterfacePolicy) -> bool {
    policy.external().is_none()
}

fn names_its_sources(policy: &InterfacePolicy) -> bool {
    !policy.sources.prefixes.is_empty()
}

fn report_summary(external: &External, summary: savnet_rules::Summary) -> Summary {
    let extent = |extent: savnet_rules::Extent| Extent {
        prefixes: extent.prefixes,
        ipv4_addresses: extent.ipv4_addresses,
        ipv6_slash_48s: extent.ipv6_slash_48s,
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
