//! From routes and SPAs to a list per interface.
//!
//! [`Rules`] computes what each interface should permit now. [`Safety`] decides how fast the data
//! plane may follow. A [`Dataplane`] installs the outcome. None of the first two opens a socket or
//! reads a clock.

mod addresses;
mod dataplane;
mod inter_domain;
mod interface;
mod link_details;
pub mod link_scope;
mod maps;
mod policy;
mod rules;
mod safety;
mod special_purpose;

pub use addresses::{AddrSet, Span};
pub use dataplane::{
    Action, CounterReader, Counters, Dataplane, DataplaneError, Device, Edit, Filter, Filters,
    ListKind, Sample, Settings, Shortfall, Tally, Touched, Urpf, UrpfLimit,
};
pub use inter_domain::{
    Analysis, Authorization, AuthorizationKind, BiconeSettings, Evidence, Extent, FeedState, Lists,
    Method, Path, Progress, RibId, RouteNeeds, Routes, Rpki, Summary, Tracker,
};
pub use interface::{Fact, FactKind, InterfaceName, InvalidName, Link, MacAddress, NamePattern};
pub use link_details::{Alias, LinkDetails, Routing};
pub use policy::{External, Homing, InterfacePolicy, Policy, Relation, Role, Sources};
pub use rules::{Advertisement, Clash, LearnedSpa, Rules};
pub use safety::{Completeness, Explanation, Hold, Inputs, Safety, SafetyConfig};
