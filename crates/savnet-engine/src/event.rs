//! What goes into the engine, and what comes out.

use std::net::IpAddr;
use std::time::Duration;

use savnet_codec::ErrorCode;
use savnet_feeds::kernel::{Change, Health};
use savnet_feeds::routes::BmpEvent;

use crate::{AnalysisJob, AnalysisResult, Delivery, Memory, PeerConfig, Setup, SourceId};

/// Something that happened. One that names a peer or a source which is not configured is ignored.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The events of a peer's session, in order. Those of a session that was stopped must not come.
    Peer(IpAddr, Vec<savnet_session::Event>),
    Kernel(Vec<Change>, Health),
    /// A file was read or a cache answered, or else why not.
    Source(SourceId, Result<Delivery, String>),
    Bmp(IpAddr, BmpNews),
    Analysed(AnalysisResult),
    /// The time of [`poll_timeout`](crate::Engine::poll_timeout) has come.
    Timeout,
}

#[derive(Debug)]
#[non_exhaustive]
pub enum BmpNews {
    /// This replaces any earlier connection from the router.
    Connected,
    Reports(Vec<BmpEvent>),
    Closed {
        cause: String,
    },
}

/// What the operator asks for.
#[derive(Debug)]
#[non_exhaustive]
pub enum Command {
    Reconfigure(Box<Setup>),
    /// Takes the inputs as complete as they are now. A later loss is held again.
    Accept,
}

/// Stands for a command, until it [has taken effect](crate::Engine::has_taken_effect).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ticket(pub(crate) u64);

/// Why a configuration cannot replace the running one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("a change of `{0}` takes a restart, which opens no gap in the rules")]
    NeedsRestart(&'static str),
    #[error("the kernel's routes cannot be read whole just now; try again")]
    KernelUnread,
}

/// What the driver must do, in order.
#[derive(Debug)]
#[non_exhaustive]
pub enum Action {
    /// Run a session with this peer.
    StartPeer(Box<PeerConfig>),
    /// End the peer's session for good.
    StopPeer(IpAddr, ErrorCode),
    /// End the peer's connection. Its session dials again.
    ResetPeer(IpAddr, ErrorCode),
    /// Pass this on to every session, for its next OPEN.
    SetStaleTime(Duration),
    CloseBmp(IpAddr),
    /// Run this on any thread, and report with [`Event::Analysed`].
    Analyse(Box<AnalysisJob>),
    /// Keep this for the next start, in place of the last one.
    Remember(Memory),
}
