//! Checks the `[[peer]]` tables.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use savnet_codec::{FamilySet, Safi};
use savnet_decision::{MAX_PEERS, PeerPolicy, SpeakerConfig};
use savnet_engine::PeerConfig;
use savnet_session::SessionConfig;
use savnet_session::net::{Password, Transport};
use toml::Spanned;

use super::error::Mistake;
use super::schema;
use super::values::plain;

/// Ours, so that we never race the router's own daemon for 179.
const SAVNET_PORT: u16 = 1790;
const BGP_PORT: u16 = 179;

pub(super) fn listen(bgp: &schema::Bgp) -> Vec<SocketAddr> {
    let everywhere = || {
        vec![
            (Ipv4Addr::UNSPECIFIED, SAVNET_PORT).into(),
            (Ipv6Addr::UNSPECIFIED, SAVNET_PORT).into(),
        ]
    };
    bgp.listen.as_deref().map_or_else(everywhere, plain)
}

pub(super) fn check(
    file: &schema::File,
    speaker: &SpeakerConfig,
    path: &Path,
) -> Result<Vec<PeerConfig>, Mistake> {
    let mut base = SessionConfig::new(file.asn.0, speaker.router_id);
    if let Some(safi) = &file.bgp.savnet_safi {
        base.savnet_safi = *safi.get_ref();
        if matches!(base.savnet_safi, 0 | 1 | 128 | 255) {
            return Err(Mistake::at(
                safi,
                "this SAFI has another meaning; take one of the private range, 241 to 254",
            ));
        }
    }
    let (listen, mut addresses) = (listen(&file.bgp), BTreeSet::new());
    let check_one = |peer: &schema::Peer| {
        if addresses.len() == MAX_PEERS {
            return Err(Mistake::at(
                &peer.address,
                format!("there are more than {MAX_PEERS} peers"),
            ));
        }
        if !addresses.insert(peer.address.get_ref().0) {
            return Err(Mistake::at(
                &peer.address,
                "this address has two [[peer]] tables; merge them",
            ));
        }
        let session = session(peer, base.clone(), speaker)?;
        let mut policy = PeerPolicy::default();
        policy.reflector_client = peer.reflector_client;
        policy.max_prefixes = peer.max_prefixes.map_or(policy.max_prefixes, Into::into);
        policy.accept_prefixes = plain(&peer.accept_prefixes);
        policy.send_next_hop = peer.send_next_hop;
        let transport = transport(peer, session.families, &listen, path)?;
        Ok(PeerConfig::new(session, transport, policy))
    };
    file.peer.iter().map(check_one).collect()
}

fn session(
    peer: &schema::Peer,
    mut session: SessionConfig,
    speaker: &SpeakerConfig,
) -> Result<SessionConfig, Mistake> {
    session.passive = peer.passive;
    if let Some(families) = &peer.families {
        session.families = FamilySet::dual_stack(plain(families.get_ref()));
        if session.families.is_empty() {
            return Err(Mistake::at(
                families,
                "a peer needs a family: savnet, savnet-vpn or unicast",
            ));
        }
        if session.families.has(Safi::Vpn) && speaker.vpn.is_none() {
            let message = "savnet-vpn needs `vpn_route_target` under [bgp]: a route target that no VRF imports";
            return Err(Mistake::at(families, message));
        }
    }
    if let Some(asn) = &peer.asn {
        session.peer_asn = asn.get_ref().0;
        if session.peer_asn != session.local_asn
            && session.families != FamilySet::dual_stack([Safi::Unicast])
        {
            let message = "SPAs are exchanged over iBGP only; a peer in another AS takes families = [\"unicast\"]";
            return Err(Mistake::at(asn, message));
        }
    }
    if let Some(hold_time) = &peer.hold_time {
        let time = hold_time.get_ref().0;
        let seconds =
            u16::try_from(time.as_secs()).ok().filter(|&seconds| seconds >= 3 || time.is_zero());
        session.hold_time = seconds
            .ok_or_else(|| Mistake::at(hold_time, "a hold time is 0, or from 3s to 65535s"))?;
    }
    if let Some(send_hold_time) = &peer.send_hold_time {
        let time = send_hold_time.get_ref().0;
        // RFC 9687 §4.4.
        if time <= Duration::from_secs(session.hold_time.into()) {
            return Err(Mistake::at(
                send_hold_time,
                "`send_hold_time` must be longer than `hold_time`",
            ));
        }
        session.send_hold_time = Some(time);
    }
    Ok(session)
}

fn transport(
    peer: &schema::Peer,
    families: FamilySet,
    listen: &[SocketAddr],
    path: &Path,
) -> Result<Transport, Mistake> {
    let address = peer.address.get_ref().0;
    let blame = |message| Err(Mistake::at(&peer.address, message));
    let is_router = families.has(Safi::Vpn) || families.has(Safi::Unicast);
    let port = peer.port.map_or(if is_router { BGP_PORT } else { SAVNET_PORT }, Into::into);
    let listening: Vec<_> =
        listen.iter().map(SocketAddr::ip).filter(|ip| ip.is_ipv4() == address.is_ipv4()).collect();
    if matches!(address, IpAddr::V6(address) if address.is_unicast_link_local()) {
        return blame(
            "a link-local peer is not supported; use its loopback or another global address",
        );
    }
    if peer.passive && listening.is_empty() {
        return blame(
            "this peer is passive, but `listen` under [bgp] has no address of its family",
        );
    }

    let mut transport = Transport::new(SocketAddr::new(address, port));
    transport.local_address = match (&peer.local_address, &listening[..]) {
        (Some(local), _) if local.get_ref().0.is_ipv4() != address.is_ipv4() => {
            return Err(Mistake::at(
                local,
                "`local_address` and `address` must both be IPv4 or both be IPv6",
            ));
        }
        (Some(local), _) => Some(local.get_ref().0),
        (None, _) if is_router && !peer.passive => {
            return blame(
                "a savnet-vpn or unicast peer needs a `local_address` that this host's own BGP daemon \
                 does not use: a second connection from one address makes the peer close the first",
            );
        }
        // The peer knows us by the one address on which we listen.
        (None, &[only]) if !only.is_unspecified() => Some(only),
        (None, _) => None,
    };
    transport.ttl_security = peer.ttl_security.map(Into::into);
    transport.password =
        peer.password_file.as_ref().map(|file| password(file, path)).transpose()?;
    Ok(transport)
}

fn password(file: &Spanned<String>, config_path: &Path) -> Result<Password, Mistake> {
    let path = super::beside(config_path, file.get_ref());
    let mut bytes = Vec::new();
    let read = File::open(&path).and_then(|file| file.take(1024).read_to_end(&mut bytes));
    read.map_err(|error| Mistake::at(file, format!("cannot read {}: {error}", path.display())))?;
    let key = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes).trim_ascii_end();
    let one_line = Password::new(key).filter(|_| !key.contains(&b'\n') && !key.contains(&0));
    one_line.ok_or_else(|| {
        Mistake::at(file, format!("{} must hold one line of 1 to 80 bytes", path.display()))
    })
}
