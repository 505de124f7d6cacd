//! The addresses of some neighbours' routes and of some ASes. Each allowlist is such a selection,
//! and so is what Bicone's guards exempt.

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::Asn;
use smallvec::SmallVec;

use super::Authorization;
use super::graph::{Graph, Reach};
use super::index::{Index, Origination};
use super::marks::Marks;
use super::neighbors::Route;
use crate::AddrSet;
use crate::count::Step;

/// Which addresses a selection takes, given its senders.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Recipe {
    /// The method's name. Two methods never share a selection, since each uses up its marks.
    pub(crate) owner: &'static str,
    /// Whether the selection takes the routes that the senders announce to us.
    pub(crate) takes_received: bool,
    /// The selection's ASes are these roots, and all to which these edges lead from them.
    pub(crate) roots: Roots,
    pub(crate) edges: Edges,
    /// Whether the selection takes the ROAs and TOAs of its ASes.
    pub(crate) takes_authorizations: bool,
    pub(crate) originations: Originations,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Roots {
    /// The ASes that the method sets, if any.
    Chosen,
    Senders,
    /// The origins of the senders' routes.
    Origins,
    /// The senders, and every AS on the paths of their routes.
    SendersAndPaths,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Edges {
    None,
    /// See [`Index::customers`].
    ToCustomers,
    /// See [`Index::aspa_customers`].
    ToAspaCustomers,
}

/// Which routes a selection takes of those that its ASes originate, whoever sent them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Originations {
    None,
    Valid,
    All,
}

impl Edges {
    fn graph(self, index: &Index) -> Option<&Graph> {
        match self {
            Self::None => None,
            Self::ToCustomers => Some(&index.customers),
            Self::ToAspaCustomers => Some(&index.aspa_customers),
        }
    }
}

impl Recipe {
    fn takes_originations(self) -> bool {
        self.originations != Originations::None
    }

    fn takes(self, origination: &Origination) -> bool {
        self.originations == Originations::All || origination.is_valid()
    }
}

/// A route that has come from a sender, or has gone.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) sender: Asn,
    pub(crate) route: &'a Route<'a>,
    pub(crate) step: Step,
    /// Whether this is the sender's first or last route with the prefix.
    pub(crate) is_first_or_last: bool,
}

/// The index of a selection in [`Selections`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SelectionId(usize);

#[derive(Debug)]
pub(crate) struct Selection {
    pub(crate) recipe: Recipe,
    /// Sorted, for a binary search.
    pub(crate) senders: Vec<Asn>,
    pub(crate) ases: Reach,
    marks: Marks,
}

impl Selection {
    pub(crate) fn has_sender(&self, asn: Asn) -> bool {
        self.senders.binary_search(&asn).is_ok()
    }

    /// AS 0 grants nothing.
    fn has_as(&self, asn: Asn) -> bool {
        asn != Asn(0) && self.ases.contains(asn)
    }

    /// The prefixes that the selection takes from its senders' routes.
    pub(crate) fn received(&self, index: &Index) -> impl Iterator<Item = IpNet> {
        let all = self.recipe.takes_received.then(|| index.received.iter()).into_iter().flatten();
        all.filter(|&(_, sender, _)| self.has_sender(sender)).map(|(prefix, ..)| prefix)
    }

    /// The prefixes that the selection takes from the records and routes of its ASes.
    pub(crate) fn held(&self, index: &Index) -> impl Iterator<Item = IpNet> {
        let ases = self.ases.members().filter(|&asn| asn != Asn(0));
        ases.flat_map(move |asn| held_by(self.recipe, asn, index))
    }

    /// The selection's addresses, as far as they are marked.
    pub(crate) fn addresses(&self, marks: &Marks, index: &Index) -> AddrSet {
        if matches!(marks, Marks::Everything) {
            return self.received(index).chain(self.held(index)).collect();
        }
        let mut prefixes = Vec::new();
        for window in marks.windows() {
            self.add_within(window, index, &mut prefixes);
        }
        prefixes.into_iter().collect()
    }

    /// Adds the selection's prefixes inside `window`, or `window` itself if one of them covers it.
    fn add_within(&self, window: IpNet, index: &Index, prefixes: &mut Vec<IpNet>) {
        let recipe = self.recipe;
        let Index { received, announced, rpki, .. } = index;
        let if_received =
            |(prefix, sender, _): (IpNet, Asn, &u32)| self.has_sender(sender).then_some(prefix);
        let if_originated = |(prefix, origin, routes): (IpNet, Asn, &Origination)| {
            (self.has_as(origin) && recipe.takes(routes)).then_some(prefix)
        };
        let if_authorized =
            |record: Authorization| self.has_as(record.asn).then_some(record.prefix);

        let is_covered = (recipe.takes_received
            && received.covering(window).find_map(if_received).is_some())
            || (recipe.takes_originations()
                && announced.covering(window).find_map(if_originated).is_some())
            || (recipe.takes_authorizations
                && rpki.covering(window).find_map(if_authorized).is_some());
        if is_covered {
            prefixes.push(window);
            return;
        }

        if recipe.takes_received {
            prefixes.extend(received.inside(window).filter_map(if_received));
        }
        if recipe.takes_originations() {
            prefixes.extend(announced.inside(window).filter_map(if_originated));
        }
        if recipe.takes_authorizations {
            prefixes.extend(rpki.inside(window).filter_map(if_authorized));
        }
    }

    pub(crate) fn mark(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        self.marks.add(prefixes);
    }

    pub(crate) fn take_marks(&mut self) -> Marks {
        std::mem::take(&mut self.marks)
    }

    /// How many windows take about as long to evaluate as the entire selection.
    pub(crate) fn break_even(&self, index: &Index) -> usize {
        let received = if self.recipe.takes_received { index.received.len() } else { 0 };
        1000 + 4 * self.ases.members().len() + received / 16
    }
}

/// The prefixes that a recipe takes from the records and routes of one AS.
fn held_by(recipe: Recipe, asn: Asn, index: &Index) -> impl Iterator<Item = IpNet> {
    let authorized = recipe.takes_authorizations.then(|| index.authorized.get(asn));
    let originated = recipe.takes_originations().then(|| index.originated.get(asn));
    let is_taken = move |&prefix: &IpNet| {
        recipe.originations == Originations::All
            || index.announced.get(prefix, asn).is_some_and(Origination::is_valid)
    };
    authorized.into_iter().flatten().chain(originated.into_iter().flatten().filter(is_taken))
}

type Ids = SmallVec<[SelectionId; 2]>;

/// All selections, found by what they depend on. A change then costs nothing for the others.
#[derive(Debug, Default)]
pub(crate) struct Selections {
    all: Vec<Selection>,
    by_definition: HashMap<(Recipe, Vec<Asn>), SelectionId>,
    /// The selections that take each sender's routes.
    by_sender: HashMap<Asn, Ids>,
    /// The selections that have each AS among their ASes.
    by_member: HashMap<Asn, Ids>,
}

impl std::ops::Index<SelectionId> for Selections {
    type Output = Selection;

    fn index(&self, SelectionId(index): SelectionId) -> &Selection {
        &self.all[index]
    }
}

impl std::ops::IndexMut<SelectionId> for Selections {
    fn index_mut(&mut self, SelectionId(index): SelectionId) -> &mut Selection {
        &mut self.all[index]
    }
}

impl Selections {
    /// Equal selections are kept once. All must be added before the first route.
    pub(crate) fn add(&mut self, recipe: Recipe, mut senders: Vec<Asn>) -> SelectionId {
        senders.sort_unstable();
        senders.dedup();
        let id = SelectionId(self.all.len());
        if let Err(known) = self.by_definition.try_insert((recipe, senders.clone()), id) {
            return *known.entry.get();
        }
        if recipe.takes_received {
            for &sender in &senders {
                self.by_sender.entry(sender).or_default().push(id);
            }
        }
        let ases = match recipe.roots {
            Roots::Senders | Roots::SendersAndPaths => Reach::from_roots(senders.iter().copied()),
            Roots::Chosen | Roots::Origins => Reach::default(),
        };
        self.all.push(Selection { recipe, senders, ases, marks: Marks::Everything });
        id
    }

    pub(crate) fn has_sender(&self, sender: Asn) -> bool {
        self.by_sender.contains_key(&sender)
    }

    pub(crate) fn has_member(&self, asn: Asn) -> bool {
        self.by_member.contains_key(&asn)
    }

    pub(crate) fn handle_arrival(&mut self, arrival: Arrival<'_>) {
        let Arrival { sender, route, step, is_first_or_last } = arrival;
        for id in self.by_sender.get(&sender).into_iter().flatten() {
            let selection = &mut self.all[id.0];
            if is_first_or_last {
                selection.mark([route.prefix]);
            }
            let origin = route.path.origin();
            let roots = match selection.recipe.roots {
                Roots::Origins => origin.as_slice(),
                Roots::SendersAndPaths => route.path.asns(),
                Roots::Chosen | Roots::Senders => &[],
            };
            for &root in roots {
                selection.ases.count_root(root, step);
            }
        }
    }

    /// Call this when an AS's authorizations or routes for a prefix have changed.
    pub(crate) fn mark_prefix_of(&mut self, asn: Asn, prefix: IpNet) {
        for id in self.by_member.get(&asn).into_iter().flatten() {
            self.all[id.0].mark([prefix]);
        }
    }

    /// Brings the ASes of each selection up to date.
    pub(crate) fn settle(&mut self, index: &Index) {
        for edges in [Edges::ToCustomers, Edges::ToAspaCustomers] {
            let Some(graph) = edges.graph(index) else { continue };
            for &(from, to) in &graph.changed {
                for id in self.by_member.get(&from).into_iter().flatten() {
                    let selection = &mut self.all[id.0];
                    if selection.recipe.edges == edges {
                        selection.ases.handle_edge(from, to);
                    }
                }
            }
        }

        let no_edges = Graph::default();
        for (number, selection) in self.all.iter_mut().enumerate() {
            if !selection.ases.needs_settling() {
                continue;
            }
            let graph = selection.recipe.edges.graph(index).unwrap_or(&no_edges);
            for asn in selection.ases.settle(graph) {
                let ids = self.by_member.entry(asn).or_default();
                if selection.ases.contains(asn) {
                    ids.push(SelectionId(number));
                } else {
                    ids.retain(|id| id.0 != number);
                }
                if ids.is_empty() {
                    self.by_member.remove(&asn);
                }
                selection.marks.add(held_by(selection.recipe, asn, index));
            }
        }
    }
}
