//! The addresses of some neighbours' routes and of some ASes. Each allowlist is such a selection,
//! and so is what Bicone's guards spare.

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::Asn;
use smallvec::SmallVec;

use super::count::Step;
use super::graph::{Graph, Reach};
use super::index::{Index, Origination};
use super::marks::Marks;
use super::neighbors::Route;
use crate::AddrSet;

/// | Kind | Takes the senders' routes | Its ASes | Takes of each AS |
/// |---|---|---|---|
/// | `Routes` | Yes | None | |
/// | `BarSav` | No | The senders' customer cone | ROAs, TOAs and valid routes |
/// | `EfpUrpfA` | Yes | [See there](super::efp_urpf) | Routes |
/// | `EfpUrpfB` | Yes | The origins of the senders' routes | Routes |
/// | `Behind` | Yes | The senders, all on their paths, and their customers by ASPA | ROAs and TOAs |
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Routes,
    BarSav,
    EfpUrpfA,
    EfpUrpfB,
    Behind,
}

impl Kind {
    fn takes_authorizations(self) -> bool {
        matches!(self, Self::BarSav | Self::Behind)
    }

    fn takes_originations(self) -> bool {
        matches!(self, Self::BarSav | Self::EfpUrpfA | Self::EfpUrpfB)
    }

    fn takes(self, origination: &Origination) -> bool {
        self != Self::BarSav || origination.is_valid()
    }
}

/// The place of a selection in [`Selections`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SelectionId(usize);

#[derive(Debug)]
pub(super) struct Selection {
    pub(super) kind: Kind,
    /// In order.
    pub(super) senders: Vec<Asn>,
    pub(super) ases: Reach,
    marks: Marks,
}

impl Selection {
    pub(super) fn has_sender(&self, asn: Asn) -> bool {
        self.senders.binary_search(&asn).is_ok()
    }

    /// AS 0 grants nothing.
    fn has_as(&self, asn: Asn) -> bool {
        asn != Asn(0) && self.ases.contains(asn)
    }

    pub(super) fn received(&self, index: &Index) -> impl Iterator<Item = IpNet> {
        let all = (self.kind != Kind::BarSav).then(|| index.received.iter()).into_iter().flatten();
        all.filter(|entry| self.has_sender(entry.1)).map(|entry| entry.0)
    }

    /// What it takes of all its ASes.
    pub(super) fn held(&self, index: &Index) -> impl Iterator<Item = IpNet> {
        let ases = self.ases.members().filter(|&asn| asn != Asn(0));
        ases.flat_map(move |asn| held_by(self.kind, asn, index))
    }

    /// Its addresses within the marked ones.
    pub(super) fn addresses(&self, marks: &Marks, index: &Index) -> AddrSet {
        if marks.is_everything() {
            return self.received(index).chain(self.held(index)).collect();
        }
        let mut prefixes = Vec::new();
        for window in marks.windows() {
            self.add_within(window, index, &mut prefixes);
        }
        prefixes.into_iter().collect()
    }

    fn add_within(&self, window: IpNet, index: &Index, prefixes: &mut Vec<IpNet>) {
        let kind = self.kind;
        let is_received = |entry: &(IpNet, Asn, &u32)| self.has_sender(entry.1);
        let is_originated = |entry: &(IpNet, Asn, _)| self.has_as(entry.1) && kind.takes(entry.2);
        let received = (kind != Kind::BarSav).then_some(&index.received);
        let announced = kind.takes_originations().then_some(&index.announced);
        let rpki = kind.takes_authorizations().then_some(&index.rpki);

        if received.is_some_and(|all| all.covering(window).any(|it| is_received(&it)))
            || announced.is_some_and(|all| all.covering(window).any(|it| is_originated(&it)))
            || rpki.is_some_and(|all| all.covering(window).any(|it| self.has_as(it.asn)))
        {
            return prefixes.push(window);
        }
        if let Some(all) = received {
            prefixes.extend(all.inside(window).filter(is_received).map(|entry| entry.0));
        }
        if let Some(all) = announced {
            prefixes.extend(all.inside(window).filter(is_originated).map(|entry| entry.0));
        }
        if let Some(all) = rpki {
            prefixes
                .extend(all.inside(window).filter(|it| self.has_as(it.asn)).map(|it| it.prefix));
        }
    }

    pub(super) fn mark(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        self.marks.add(prefixes);
    }

    pub(super) fn take_marks(&mut self) -> Marks {
        std::mem::take(&mut self.marks)
    }

    /// How many windows take about as long to work out as the whole selection.
    pub(super) fn break_even(&self, index: &Index) -> usize {
        let received = if self.kind == Kind::BarSav { 0 } else { index.received.len() };
        1000 + 4 * self.ases.members().len() + received / 16
    }
}

fn held_by(kind: Kind, asn: Asn, index: &Index) -> impl Iterator<Item = IpNet> {
    let authorized = kind.takes_authorizations().then(|| index.authorized.get(asn));
    let originated = kind.takes_originations().then(|| index.originated.get(asn));
    let is_taken = move |&prefix: &IpNet| {
        kind != Kind::BarSav || index.announced.get(prefix, asn).is_some_and(Origination::is_valid)
    };
    authorized.into_iter().flatten().chain(originated.into_iter().flatten().filter(is_taken))
}

type Ids = SmallVec<[SelectionId; 2]>;

/// All selections, found by what they depend on. A change then costs nothing for the others.
#[derive(Debug, Default)]
pub(super) struct Selections {
    all: Vec<Selection>,
    by_definition: HashMap<(Kind, Vec<Asn>), SelectionId>,
    /// Those that take a sender's routes.
    by_sender: HashMap<Asn, Ids>,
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
    pub(super) fn add(&mut self, kind: Kind, mut senders: Vec<Asn>) -> SelectionId {
        senders.sort_unstable();
        senders.dedup();
        let id = SelectionId(self.all.len());
        if let Err(known) = self.by_definition.try_insert((kind, senders.clone()), id) {
            return *known.entry.get();
        }
        for &sender in senders.iter().filter(|_| kind != Kind::BarSav) {
            self.by_sender.entry(sender).or_default().push(id);
        }
        let roots = senders.iter().copied().filter(|_| kind.takes_authorizations());
        let ases = Reach::from_roots(roots);
        self.all.push(Selection { kind, senders, ases, marks: Marks::everything() });
        id
    }

    pub(super) fn of_kind(&self, kind: Kind) -> impl Iterator<Item = SelectionId> {
        (0..self.all.len()).map(SelectionId).filter(move |&id| self[id].kind == kind)
    }

    pub(super) fn has_sender(&self, sender: Asn) -> bool {
        self.by_sender.contains_key(&sender)
    }

    pub(super) fn has_member(&self, asn: Asn) -> bool {
        self.by_member.contains_key(&asn)
    }

    /// `is_news` is whether this is the sender's first or last route with the prefix.
    pub(super) fn count_route(
        &mut self,
        sender: Asn,
        route: &Route<'_>,
        step: Step,
        is_news: bool,
    ) {
        for id in self.by_sender.get(&sender).into_iter().flatten() {
            let selection = &mut self.all[id.0];
            selection.mark(is_news.then_some(route.prefix));
            let origin = route.path.origin();
            let roots = match selection.kind {
                Kind::EfpUrpfB => origin.as_slice(),
                Kind::Behind => route.path.asns(),
                Kind::Routes | Kind::BarSav | Kind::EfpUrpfA => &[],
            };
            for &root in roots {
                selection.ases.count_root(root, step);
            }
        }
    }

    /// An AS's authorizations for a prefix have changed, or its routes with the prefix have.
    pub(super) fn handle_holding(&mut self, asn: Asn, prefix: IpNet) {
        for id in self.by_member.get(&asn).into_iter().flatten() {
            self.all[id.0].mark([prefix]);
        }
    }

    /// Brings the ASes of each selection up to date.
    pub(super) fn settle(&mut self, index: &Index) {
        let graphs = [(Kind::BarSav, &index.customers), (Kind::Behind, &index.aspa_customers)];
        for (kind, graph) in graphs {
            for &(from, to) in &graph.changed {
                for id in self.by_member.get(&from).into_iter().flatten() {
                    if self.all[id.0].kind == kind {
                        self.all[id.0].ases.handle_edge(from, to);
                    }
                }
            }
        }
        let no_edges = Graph::default();
        for (number, selection) in self.all.iter_mut().enumerate() {
            if !selection.ases.has_doubts() {
                continue;
            }
            let graph =
                graphs.iter().find(|it| it.0 == selection.kind).map_or(&no_edges, |it| it.1);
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
                selection.marks.add(held_by(selection.kind, asn, index));
            }
        }
    }
}
