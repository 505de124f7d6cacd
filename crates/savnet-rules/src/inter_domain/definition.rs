//! What each method must provide. [`methods`](super::methods) has the table of them.

use std::any::Any;
use std::fmt;

use ipnet::IpNet;
use savnet_codec::Asn;

use super::case::Case;
use super::index::Index;
use super::lists::Patch;
use super::neighbors::{Neighbors, Route};
use super::selection::{Selection, SelectionId, Selections};
use super::summary::ListFigures;
use super::tables::Table;
use super::{BiconeSettings, Path, Rpki};
use crate::count::Step;
use crate::{ListKind, Urpf};

#[derive(Debug)]
pub(crate) struct Definition {
    /// The value of `method` in the configuration.
    pub(crate) name: &'static str,
    pub(crate) list: ListKind,
    /// The reverse-path check that the kernel makes for it.
    pub(crate) urpf: Urpf,
    /// `None` if it needs neither routes nor RPKI data.
    pub(crate) feeds: Option<FeedUse>,
}

/// How a method uses routes and RPKI data.
#[derive(Debug)]
pub(crate) struct FeedUse {
    pub(crate) rpki: RpkiUse,
    pub(crate) route_needs: fn(MethodSettings<'_>) -> RouteNeeds,
    pub(crate) start: fn(MethodSettings<'_>, &Neighbors) -> Box<dyn Algorithm>,
}

/// Each includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RpkiUse {
    None,
    /// It reads ROAs, TOAs and ASPAs.
    Records,
    /// It leaves out the routes that they make invalid.
    Validation,
}

/// The parts of a policy that configure a method for all its interfaces.
#[derive(Debug, Clone, Copy)]
pub(crate) struct MethodSettings<'a> {
    pub(crate) bicone: &'a BiconeSettings,
}

/// Whose routes a method's list must have, or it could deny a legitimate source.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RouteNeeds {
    /// The ASes on the interface itself.
    pub own_neighbors: bool,
    /// Our customers on every interface.
    pub customers: bool,
    pub providers: bool,
}

/// A change of the routes to one prefix. All routes here are [usable](Neighbors::is_usable).
#[derive(Debug, Clone, Copy)]
pub(crate) struct RouteChange<'a> {
    pub(crate) before: &'a [Route<'a>],
    pub(crate) after: &'a [Route<'a>],
    /// The providers' tables whose routes to that prefix stay as they are.
    pub(crate) other_tables: &'a [&'a Table],
}

/// One method's state, which all its interfaces share.
///
/// Each list starts from a [`Selection`], which is kept up to date for the method. A method that needs
/// more follows the changes through the `handle_` functions, and acts on them in
/// [`settle`](Self::settle).
pub(crate) trait Algorithm: Any + fmt::Debug + Send + Sync {
    /// Adds the selection for an interface that has the ASes `on_link`.
    fn select(
        &mut self,
        on_link: &[Asn],
        neighbors: &Neighbors,
        selections: &mut Selections,
    ) -> SelectionId;

    /// Turns a part of a selection into that part of the list. An allowlist is its selection.
    fn list(&self, selected: Patch) -> Patch {
        selected
    }

    /// Adds the reasons for one address's verdict to the case.
    fn explain(&self, selection: &Selection, case: &mut Case<'_>);

    /// The figures of the list of each selection, in the same order.
    fn summarize(&self, selections: &[&Selection], index: &Index) -> Vec<ListFigures> {
        selections.iter().map(|selection| ListFigures::of_allowlist(selection, index)).collect()
    }

    /// Whether [`handle_routes`](Self::handle_routes) needs [`RouteChange::other_tables`].
    fn reads_other_tables(&self) -> bool {
        false
    }

    fn handle_routes(&mut self, _change: RouteChange<'_>, _neighbors: &Neighbors, _rpki: &Rpki) {}

    /// A route has come or gone, from a sender that some selection takes routes from.
    fn handle_arrival(&mut self, _sender: Asn, _route: &Route<'_>, _step: Step) {}

    /// Such a sender has begun or ceased to announce a prefix.
    fn handle_received(&mut self, _prefix: IpNet, _index: &Index) {}

    /// An origin has gained or lost a prefix.
    fn handle_origination(&mut self, _origin: Asn, _prefix: IpNet) {}

    /// A ROA or TOA for a prefix has come or gone.
    fn handle_authorization(&mut self, _prefix: IpNet) {}

    /// Whether new ASPAs change what it concludes from a path. If so, the path's routes are taken out
    /// under the old data and put back under the new.
    fn rereads_path(&self, _path: &Path, _old: &Rpki, _new: &Rpki) -> bool {
        false
    }

    /// Called after a batch of changes, before the selections are brought up to date.
    fn settle(&mut self, _selections: &mut Selections, _index: &Index, _neighbors: &Neighbors) {}
}
