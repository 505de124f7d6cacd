//! Turns routes, SPAs and RPKI data into an allowlist or a blocklist for each interface.
//!
//! ```text
//! routes, RPKI --> Tracker --Lists--> Rules --> Safety --Edits--> Dataplane
//!                  links, facts, SPAs --^
//! ```
//!
//! - [`Tracker`] computes the lists of the inter-domain methods. [`Analysis`] does that only once.
//! - [`Rules`] computes what each interface should permit now, and which SPAs we originate.
//! - [`Safety`] decides how fast the data plane may follow the rules.
//! - [`Dataplane`] is the trait for what installs the outcome. Other crates implement it.
//!
//! Nothing here opens a socket or reads a clock: the caller passes in each change, and the time.

mod addresses;
mod count;
mod dataplane;
mod explanation;
mod filter;
mod inter_domain;
mod interface;
mod interface_name;
mod link_details;
pub mod link_scope;
mod maps;
mod policy;
mod rules;
mod safety;
mod special_purpose;

pub use addresses::{AddrSet, Span};
pub use dataplane::{
    CounterReader, Counters, Dataplane, DataplaneError, Sample, Shortfall, Tally, UrpfLimit,
};
pub use explanation::Explanation;
pub use filter::{Action, Device, Edit, Filter, Filters, ListKind, Settings, Touched, Urpf};
pub use inter_domain::{
    Analysis, Authorization, AuthorizationKind, BiconeSettings, Evidence, Extent, FeedState, Lists,
    Method, Path, Progress, RibId, RouteNeeds, Routes, Rpki, Summary, Tracker,
};
pub use interface::{Fact, FactKind, Link};
pub use interface_name::{InterfaceName, InvalidName, NamePattern};
pub use link_details::{Alias, LinkDetails, MacAddress, Routing};
pub use policy::{External, Homing, InterfacePolicy, Policy, Relation, Role, Sources};
pub use rules::{Advertisement, Clash, LearnedSpa, Rules};
pub use safety::{Completeness, Hold, Inputs, Safety, SafetyConfig};
