//! The methods' lists and figures for evidence that does not change.

use std::net::IpAddr;
use std::sync::OnceLock;

use hashbrown::HashSet;
use savnet_codec::Asn;

use super::methods::bicone::Bicone;
use super::selection::Selection;
use super::state::State;
use super::summary::ListFigures;
use super::{Evidence, FeedState, Lists, Method, Summary, Tracker};
use crate::{External, InterfaceName, InterfacePolicy, ListKind, NamePattern, Policy, Role};

/// Applies the methods of a policy to evidence that does not change.
#[derive(Debug)]
pub struct Analysis<'a> {
    policy: &'a Policy,
    evidence: &'a Evidence,
    tracker: Tracker,
    lists: Lists,
    /// Every report shows the provider cone and the adoption of RPKI. If the policy's methods keep
    /// neither, this tracker is made when a report first asks.
    tracker_for_reports: OnceLock<Tracker>,
}

fn run_once(state: State, evidence: &Evidence) -> Tracker {
    let mut tracker = Tracker::with_state(state);
    tracker.aim_at(evidence);
    tracker.advance(usize::MAX);
    tracker
}

impl<'a> Analysis<'a> {
    pub fn new(policy: &'a Policy, evidence: &'a Evidence) -> Self {
        let mut tracker = run_once(State::new(policy), evidence);
        let lists = tracker.take_lists();
        Self { policy, evidence, tracker, lists, tracker_for_reports: OnceLock::new() }
    }

    pub fn lists(&self) -> Lists {
        let with_routes: HashSet<_> = self.tracker.sighted().map(|(asn, _)| asn).collect();
        let mut lists = self.lists.clone();
        for entry in &self.policy.interfaces {
            if let Some(external) = entry.external() {
                lists.states.push((entry.name.text(), self.feed_state(external, &with_routes)));
            }
        }
        lists
    }

    /// The ASes of Bicone's provider cone, in order.
    pub fn provider_cone(&self) -> Vec<Asn> {
        let bicone = self.tracker.state.find::<Bicone>();
        let bicone = bicone.or_else(|| self.tracker_for_reports().state.find());
        bicone.map(Bicone::provider_cone).unwrap_or_default()
    }

    /// See [`Tracker::explain`].
    pub fn explain(&self, interface: InterfaceName, address: IpAddr) -> Vec<String> {
        self.tracker.explain(self.policy, interface, address)
    }

    /// The tracker, which has taken in all the evidence.
    pub fn tracker(&self) -> &Tracker {
        &self.tracker
    }

    /// A summary for each of `interfaces`. An interface that is not in the policy takes an analysis of
    /// its own.
    pub fn summaries<'e>(
        &self,
        interfaces: impl IntoIterator<Item = &'e External>,
    ) -> Vec<Summary> {
        let interfaces: Vec<_> = interfaces.into_iter().collect();
        let figures = self.list_figures(&interfaces);
        let summary = |(external, figures): (&External, Option<ListFigures>)| {
            if figures.is_none() && external.method.uses_routes() {
                return self.summary_of_additional(external);
            }
            let has_rpki = self.tracker.state.uses_rpki();
            let Tracker { state, tables, .. } =
                if has_rpki { &self.tracker } else { self.tracker_for_reports() };
            let routes = tables.routes_from(&external.neighbors, &state.neighbors);
            Summary::new(figures.unwrap_or_default(), &external.neighbors, routes, &state.index)
        };
        interfaces.into_iter().zip(figures).map(summary).collect()
    }

    /// The figures of each interface, or `None` if it has no selection. Each method is asked only once,
    /// since it may have work that all its interfaces share.
    fn list_figures(&self, interfaces: &[&External]) -> Vec<Option<ListFigures>> {
        let mut all = vec![None; interfaces.len()];
        for (method, algorithm) in self.tracker.state.algorithms() {
            let (positions, selections): (Vec<_>, Vec<_>) = interfaces
                .iter()
                .enumerate()
                .filter(|(_, external)| external.method == method)
                .filter_map(|(position, external)| Some((position, self.selection(external)?)))
                .unzip();
            let figures = algorithm.summarize(&selections, &self.tracker.state.index);
            for (position, figures) in positions.into_iter().zip(figures) {
                all[position] = Some(figures);
            }
        }
        all
    }

    /// The summary that an interface would have if it were added to the policy.
    fn summary_of_additional(&self, external: &External) -> Summary {
        let is_free =
            |name: &NamePattern| self.policy.interfaces.iter().all(|entry| entry.name != *name);
        let mut names = (0_u32..).filter_map(|number| number.to_string().parse().ok());
        let name = names.find(is_free).expect("a policy has fewer interfaces than numbers");
        let mut policy = self.policy.clone();
        policy.interfaces.push(InterfacePolicy::new(name, Role::External(external.clone())));
        Analysis::new(&policy, self.evidence).summaries([external]).remove(0)
    }

    fn selection(&self, external: &External) -> Option<&Selection> {
        let state = &self.tracker.state;
        let mut entries = self.policy.interfaces.iter();
        let entry = entries.find(|entry| entry.external() == Some(external))?;
        let list = state.entries.get(&entry.name.text())?.as_ref()?;
        Some(&state.selections[list.selection])
    }

    fn tracker_for_reports(&self) -> &Tracker {
        self.tracker_for_reports.get_or_init(|| {
            run_once(State::without_lists(self.policy, Method::Bicone), self.evidence)
        })
    }

    /// `with_routes` are the neighbours from which the feeds have a route.
    fn feed_state(&self, external: &External, with_routes: &HashSet<Asn>) -> FeedState {
        let Evidence { routes_state, rpki_state, .. } = *self.evidence;
        let method = external.method;
        let has_customers = !self.tracker.state.neighbors.customers.is_empty();
        let routes = if method.uses_routes() || has_customers { routes_state } else { None };
        let rpki = if method.uses_rpki() { rpki_state } else { None };

        // If a feed has no route from this neighbour, a fault is more likely than an idle neighbour.
        let is_unseen =
            routes.is_some() && !external.neighbors.iter().any(|asn| with_routes.contains(asn));
        if is_unseen && method.uses_routes() && method.list() == ListKind::Allow {
            return FeedState::Absent;
        }
        routes.max(rpki).unwrap_or_default()
    }
}
