//! The terms that result from the two OPENs of a connection.

use std::net::IpAddr;

use crate::{Asn, Dialect, Family, FamilySet, GracefulRestart, Open, Packer, RouterId};

/// The terms of one connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Negotiated {
    /// How the peer's messages are read.
    pub dialect: Dialect,
    pub local_address: IpAddr,
    pub local_id: RouterId,
    pub peer_id: RouterId,
    pub peer_asn: Asn,
    /// In seconds; 0 turns the hold and keepalive timers off.
    pub hold_time: u16,
    pub enhanced_refresh: bool,
    /// What the peer said about graceful restart.
    pub restart: Option<GracefulRestart>,
    /// Whether we may send extended messages. Each side's offer governs only what that side
    /// receives (RFC 8654 §4).
    peer_takes_extended_messages: bool,
}

impl Negotiated {
    pub fn between(ours: &Open, theirs: &Open, savnet_safi: u8, local_address: IpAddr) -> Self {
        let we = &ours.capabilities;
        let they = &theirs.capabilities;
        let implied = FamilySet::from_iter([Family::IPV4_UNICAST]);
        let families =
            we.families.unwrap_or(implied).intersection(they.families.unwrap_or(implied));
        Self {
            dialect: Dialect {
                savnet_safi,
                families,
                add_path: we.add_path.receive.intersection(they.add_path.send),
                four_octet_as: we.four_octet_as && they.four_octet_as,
                extended_messages: we.extended_messages,
                internal: ours.asn == theirs.asn,
                monitored: false,
            },
            local_address,
            local_id: ours.router_id,
            peer_id: theirs.router_id,
            peer_asn: theirs.asn,
            hold_time: ours.hold_time.min(theirs.hold_time),
            enhanced_refresh: we.enhanced_refresh && they.enhanced_refresh,
            restart: they.graceful_restart,
            peer_takes_extended_messages: they.extended_messages,
        }
    }

    /// A packer for the UPDATEs that we send on this connection.
    pub fn packer(&self) -> Packer {
        // We receive path identifiers, and never send them.
        let dialect = Dialect {
            add_path: FamilySet::default(),
            extended_messages: self.peer_takes_extended_messages,
            ..self.dialect
        };
        Packer::new(dialect, self.local_address, self.local_id)
    }
}
