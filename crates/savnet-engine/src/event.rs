//! What goes into the engine, and what comes out.

use std::net::IpAddr;
use std::time::Duration;

use savnet_codec::ErrorCode;
use savnet_feeds::kernel::{Change, Health};
use savnet_feeds::routes::BmpEvent;

use crate::{AnalysisJob, AnalysisResult, Delivery, Memory, PeerConfig, Setup, SourceId};

/// Something that happened. An event is ignored if its peer or source is not configured.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The events of a peer's session, in order. After [`Action::StopPeer`], the driver must discard
    /// any that the stopped session still has.
    Peer(IpAddr, Vec<savnet_session::Event>),
    /// The kernel's links or routes changed.
    Kernel(Vec<Change>, Health),
    /// A file was read or a cache answered. The error says why that failed.
    Source(SourceId, Result<Delivery, String>),
    /// Something happened on the BMP connection from this router.
    Bmp(IpAddr, BmpNews),
    /// The job of an [`Action::Analyse`] has run.
    Analysed(AnalysisResult),
    /// The time of [`poll_timeout`](crate::Engine::poll_timeout) has come.
    Timeout,
}

/// What happened on one router's BMP connection.
#[derive(Debug)]
#[non_exhaustive]
pub enum BmpNews {
    /// The router has connected. The new connection replaces any earlier one.
    Connected,
    /// The router has sent these reports, in order.
    Reports(Vec<BmpEvent>),
    /// The connection has ended.
    Closed {
        /// Why, in words for the status and the log.
        cause: String,
    },
}

/// What the operator asks for.
#[derive(Debug)]
#[non_exhaustive]
pub enum Command {
    /// Replaces the running configuration.
    Reconfigure(Box<Setup>),
    /// Treats the inputs as complete, which ends every hold. A later loss holds the lists again.
    Accept,
}

/// Identifies a command, so that the driver can ask whether it
/// [has taken effect](crate::Engine::has_taken_effect).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ticket(pub(crate) u64);

/// Why a configuration cannot replace the running one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The value of this configuration key has changed.
    #[error("changing `{0}` takes a restart; the rules stay in force while savnet restarts")]
    NeedsRestart(&'static str),
    /// The new setup has only part of the kernel's routes.
    #[error("only part of the kernel's routing table could be read; try again")]
    KernelUnread,
}

/// What the driver must do, in order.
#[derive(Debug)]
#[non_exhaustive]
pub enum Action {
    /// Run a session with this peer.
    StartPeer(Box<PeerConfig>),
    /// End the peer's session, and do not start it again.
    StopPeer(IpAddr, ErrorCode),
    /// End the peer's connection. Its session dials again.
    ResetPeer(IpAddr, ErrorCode),
    /// Give this stale time to every session, for its next OPEN.
    SetStaleTime(Duration),
    /// Close the BMP connection from this router.
    CloseBmp(IpAddr),
    /// Run this job on any thread, and report its result with [`Event::Analysed`].
    Analyse(Box<AnalysisJob>),
    /// Store this memory for the next start, in place of the last one.
    Remember(Memory),
}
