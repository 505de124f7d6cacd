//! SPAs that one peer sends under our router-id, but that we do not advertise.
//!
//! When two clients of a reflector share a router-id, each one's SPAs look to the other like its
//! own, reflected back. They differ only in that it does not advertise them. Our own SPAs look the
//! same for a moment after we withdraw them, so a conflict counts only once it has lasted.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ipnet::IpNet;

use crate::path::Fields;

/// One SPA is enough to show a conflict, so there is no need to keep all that a peer can send.
const MAX_SPAS: usize = 65_536;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    None,
    Suspected {
        confirm_at: Instant,
    },
    Confirmed,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Conflict {
    pub(crate) fields: Fields,
    /// Whether the peer got the SPA from its originator, and not from another reflector.
    pub(crate) is_first_hand: bool,
    pub(crate) is_stale: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Conflicts {
    spas: HashMap<IpNet, Conflict>,
    state: State,
}

impl Conflicts {
    pub(crate) fn is_confirmed(&self) -> bool {
        self.state == State::Confirmed
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (IpNet, Conflict)> {
        self.spas.iter().map(|(&prefix, &conflict)| (prefix, conflict))
    }

    pub(crate) fn insert(
        &mut self,
        prefix: IpNet,
        conflict: Conflict,
        delay: Duration,
        now: Instant,
    ) {
        if self.spas.len() < MAX_SPAS {
            self.spas.insert(prefix, conflict);
        }
        if self.state == State::None {
            self.state = State::Suspected { confirm_at: now + delay };
        }
    }

    pub(crate) fn remove(&mut self, prefix: IpNet) {
        if self.spas.remove(&prefix).is_some() && self.spas.is_empty() {
            self.state = State::None;
        }
    }

    /// We advertise this SPA now, so the peer's copy may be ours after all.
    pub(crate) fn handle_originated(&mut self, prefix: IpNet, fields: Fields) {
        if self.state == State::None {
            return;
        }
        if self.spas.get(&prefix).is_some_and(|conflict| conflict.fields == fields) {
            self.remove(prefix);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Suspected { confirm_at } => Some(confirm_at),
            State::None | State::Confirmed => None,
        }
    }

    /// Returns whether this confirmed the conflict.
    pub(crate) fn handle_timeout(&mut self, now: Instant) -> bool {
        let due = self.poll_timeout().is_some_and(|at| at <= now);
        if due {
            self.state = State::Confirmed;
        }
        due
    }
}
