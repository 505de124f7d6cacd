//! The status: every source, every hold, and whether all is well.

use std::collections::BTreeMap;
use std::time::Instant;

use savnet_decision::Gap;

use super::remarks::Remarks;
use super::{InterfaceSurvey, Sessions};
use crate::Engine;
use crate::report::{Clash, DataplaneStatus, Source, SourceKind, SourceState, Status};
use crate::words::{FEW, few, list_few};

/// When a reflector is lost, so is every router behind it. The status counts them all, but names
/// at most this many.
const ORIGINS_SHOWN: usize = 20;

impl Engine {
    /// The status, without what only the driver knows: the data plane's state, the counters, and
    /// whether the last reload was refused. The driver must add those, and then update `healthy`.
    pub fn status(&self, sessions: &Sessions, now: Instant) -> Status {
        let mut survey = InterfaceSurvey::default();
        for (name, policy, link) in self.rules.interfaces() {
            survey.add(self, name, policy, link);
        }
        self.status_with(survey, sessions, now)
    }

    /// As [`status`](Self::status), with interfaces that the caller has just surveyed.
    pub fn status_with(
        &self,
        survey: InterfaceSurvey,
        sessions: &Sessions,
        now: Instant,
    ) -> Status {
        let losses = self.losses();
        let mut sources = vec![self.kernel_source()];
        sources.extend(self.peer_sources(sessions, &losses, now));
        let mut lost_origins = self.origin_sources(&losses);
        let origins_lost = lost_origins.len();
        lost_origins.truncate(ORIGINS_SHOWN);
        sources.extend(lost_origins);
        sources.extend(self.feeds.reports(now));
        sources.extend(self.neighbor_sources());

        let mut remarks = Remarks::default();
        for source in &sources {
            remarks.add_source(source);
        }
        if let Some(error) = &self.knowledge.memory_error {
            remarks.problems.push(format!(
                "{error}; without the state file we cannot tell which routers to wait for, so every \
                 list that needs SPAs is held; when all routers are running, run `savnet accept`"
            ));
        }
        if losses.iter().any(|loss| loss.gap == Gap::Twin) {
            remarks.problems.push(
                "another router has used our `router_id`, and we cannot tell whether its SPAs are \
                 missing; give each router an id of its own, and when both daemons are running, \
                 run `savnet accept` here"
                    .into(),
            );
        }
        self.report_missing_kernel_routes(&mut remarks);
        remarks.warnings.extend(self.feed_warnings());
        remarks.warnings.extend(shared_router_id_warnings(sessions));
        remarks.warnings.extend(self.spa_warnings());
        let interfaces = survey.finish(&mut remarks);
        let clashes = self.first_clashes();
        remarks.warnings.extend(clashes.iter().map(describe_clash));

        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            asn: self.config.policy.asn.0,
            router_id: self.config.policy.router_id.0,
            uptime_seconds: (now - self.started).as_secs(),
            healthy: remarks.problems.is_empty(),
            starting: self.safety.is_starting(),
            problems: remarks.problems,
            warnings: remarks.warnings,
            reload_error: None,
            spas: self.peers.speaker.selected_count(),
            spas_complete: self.knowledge.completeness().lacks_spas.map(|lacks| !lacks).into(),
            origins: self.peers.speaker.known_origins().count(),
            origins_lost,
            sources,
            interfaces,
            clashes,
            clash_count: self.rules.clashes().len(),
            dataplane: DataplaneStatus::default(),
            kernel_dumps: self.kernel.dumps,
            kernel_overruns: self.kernel.overruns,
            log_lines_suppressed: 0,
        }
    }

    fn kernel_source(&self) -> Source {
        let is_complete = self.kernel.whole;
        let problem = "only part of the routing table could be read, so the lists keep every route \
                       until a read succeeds";
        Source {
            kind: SourceKind::Kernel,
            name: "routes".into(),
            state: if is_complete { SourceState::Whole } else { SourceState::Partial },
            entries: self.rules.advertised().len(),
            age_seconds: is_complete.then_some(0),
            unchanged_seconds: None,
            problem: if is_complete { None } else { Some(problem.into()) },
            note: None,
        }
    }

    fn first_clashes(&self) -> Vec<Clash> {
        let mut clashes = Vec::new();
        for savnet_rules::Clash { prefix, interfaces } in self.rules.clashes().take(FEW) {
            let interfaces = interfaces.iter().map(ToString::to_string).collect();
            clashes.push(Clash { prefix, interfaces });
        }
        clashes
    }
}

fn describe_clash(Clash { prefix, interfaces }: &Clash) -> String {
    format!(
        "prefix clash: {prefix} is behind {}, which are in different groups; its SPA can name only \
         one group, so other routers may deny it on the links of the others; if these interfaces \
         lead to one customer, give them the same `tag`",
        few(interfaces, ", ")
    )
}

/// Two sessions with one router are legitimate, so a shared router-id is only a warning here. Two
/// routers that share one notice the conflict themselves, unless they run the first release.
fn shared_router_id_warnings(sessions: &Sessions) -> Vec<String> {
    // One session over IPv4 and one over IPv6 is common, and not worth a warning.
    let mut peers_by_id = BTreeMap::<_, Vec<_>>::new();
    for (address, session) in sessions {
        if let Some((terms, _)) = session.established
            && terms.dialect.internal
        {
            peers_by_id.entry((terms.peer_id, address.is_ipv4())).or_default().push(address);
        }
    }

    let mut warnings = Vec::new();
    for ((id, _), peers) in peers_by_id {
        if peers.len() > 1 {
            warnings.push(format!(
                "peers {} share the router-id {id}; unless they are the same router, give each an \
                 id of its own",
                list_few(peers)
            ));
        }
    }
    warnings
}
