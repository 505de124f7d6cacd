//! What the control socket, the web server and the signals can ask of the core.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use savnet_codec::RouterId;
use savnet_decision::Selected;
use savnet_engine::report::{Peers, Status};
use savnet_engine::{Inquiry, NotFiltered, RoutesInquiry};
use savnet_rules::InterfaceName;
use tokio::sync::oneshot;

use super::installer::Call;
use super::kernel::Loaded;
use crate::host::Inspection;

pub(super) type Reply<T> = oneshot::Sender<T>;

#[derive(Debug)]
pub(super) enum Query {
    Status(Reply<(Status, Inspection)>),
    Peers(Reply<Peers>),
    Spas(Reply<Vec<Selected>>),
    Routes(Option<IpNet>, Reply<RoutesInquiry>),
    Origins(Reply<BTreeSet<RouterId>>),
    Explain(InterfaceName, IpAddr, Reply<Result<Inquiry, NotFiltered>>),
    /// The error of a file that could not be loaded is sent too, so that the status can show it.
    /// The reply comes once the lists reflect the change.
    Reload(anyhow::Result<Box<Loaded>>, Reply<anyhow::Result<()>>),
    /// The reply comes once the lists reflect the change.
    Accept(Reply<anyhow::Result<()>>),
    /// The core passes the call on to the installer after all pending edits.
    Installer(Call),
}
