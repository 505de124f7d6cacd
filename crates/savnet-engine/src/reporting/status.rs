//! The status: every source, every hold, and whether all is well.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use savnet_decision::{Gap, Presence};

use super::gaps::Loss;
use super::{FEW, InterfaceSurvey, Sessions, few};
use crate::Engine;
use crate::report::{Clash, DataplaneStatus, Source, SourceKind, SourceState, Status};

/// When a reflector is lost, so is every router behind it. The status counts all, and names this many.
const ORIGINS_SHOWN: usize = 20;

impl Engine {
    /// All but what only the driver knows: the data plane's state, the counters, and whether the
    /// last reload was refused. The driver adds those, and sets `healthy` anew.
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

        let (mut problems, mut warnings) = (Vec::new(), Vec::new());
        for Source { kind, name, state, problem, note, .. } in &sources {
            problems
                .extend(problem.iter().map(|it| format!("{kind} source {name} is {state}: {it}")));
            warnings.extend(note.iter().map(|it| format!("{kind} source {name}: {it}")));
        }
        if let Some(error) = &self.knowledge.memory_error {
            problems.push(format!(
                "{error}, so we cannot tell which routers to wait for; once all of them are \
                 running, run `savnet accept`"
            ));
        }
        if losses.iter().any(|loss| loss.gap == Gap::Twin) {
            problems.push(
                "another router has used our `router_id`, and may be forwarding while its daemon is \
                 down; once each has an id of its own and is running, run `savnet accept` here"
                    .into(),
            );
        }
        for (words, accepted) in self.lacking_kernel_routes() {
            if accepted {
                warnings.push(format!("{words} (accepted)"));
            } else {
                problems.push(words);
            }
        }
        warnings.extend(self.feed_blind_spots());
        warnings.extend(shared_router_ids(sessions));
        warnings.extend(self.blind_spots());
        let interfaces = survey.finish(&mut problems, &mut warnings);
        let clashes = self.clashes(&mut warnings);

        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            asn: self.config.policy.asn.0,
            router_id: self.config.policy.router_id.0,
            uptime_seconds: (now - self.started).as_secs(),
            healthy: problems.is_empty(),
            starting: self.safety.is_starting(),
            problems,
            warnings,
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
        let whole = self.kernel.whole;
        Source {
            kind: SourceKind::Kernel,
            name: "routes".into(),
            state: if whole { SourceState::Whole } else { SourceState::Partial },
            entries: self.rules.advertised().len(),
            age_seconds: whole.then_some(0),
            unchanged_seconds: None,
            problem: (!whole).then(|| "only part of the routing table could be read".into()),
            note: None,
        }
    }

    /// The origins that we do not hear. A router whose lists need no SPAs misses none.
    fn origin_sources(&self, losses: &[Loss]) -> Vec<Source> {
        let mut seen = BTreeSet::new();
        let mut sources = Vec::new();
        for loss in losses.iter().filter(|_| self.config.policy.needs_spas()) {
            let Gap::Origin { origin, presence, .. } = loss.gap else { continue };
            if !seen.insert(origin) {
                continue;
            }
            let state = match presence {
                Presence::Stale => SourceState::Stale,
                Presence::Filtered => SourceState::Partial,
                _ if loss.families.len() == 1 => SourceState::Partial,
                _ => SourceState::Missing,
            };
            let kind = SourceKind::Origin;
            sources.push(Source::lost(kind, origin, state, loss.describe(), loss.accepted));
        }
        sources
    }

    fn clashes(&self, warnings: &mut Vec<String>) -> Vec<Clash> {
        let mut clashes = Vec::new();
        for savnet_rules::Clash { prefix, interfaces } in self.rules.clashes().take(FEW) {
            let interfaces: Vec<_> = interfaces.iter().map(ToString::to_string).collect();
            warnings.push(format!(
                "{prefix} lies behind {}, whose groups clash: its SPA can name only one",
                few(&interfaces, ", ")
            ));
            clashes.push(Clash { prefix, interfaces });
        }
        clashes
    }
}

/// Two sessions with one router are in order, so this is only a warning. The two routers see the
/// conflict for themselves, unless they are of the first release.
fn shared_router_ids(sessions: &Sessions) -> impl Iterator<Item = String> {
    let mut peers = BTreeMap::<_, Vec<String>>::new();
    for (address, session) in sessions {
        if let Some((terms, _)) = session.established.filter(|(terms, _)| terms.dialect.internal) {
            peers.entry((terms.peer_id, address.is_ipv4())).or_default().push(address.to_string());
        }
    }
    peers.into_iter().filter(|(_, peers)| peers.len() > 1).map(|((id, _), peers)| {
        let peers = few(&peers, ", ");
        format!("peers {peers} share the router-id {id}; unless they are one router, change that")
    })
}
