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
use super::values::plain;
use super::{paths, schema};

/// savnet has a port of its own, so that it never competes with the router's BGP daemon for 179.
const SAVNET_PORT: u16 = 1790;
const BGP_PORT: u16 = 179;

/// The addresses on which to listen for BGP.
pub(super) fn listen(bgp: &schema::Bgp) -> Vec<SocketAddr> {
    match &bgp.listen {
        Some(addresses) => plain(addresses),
        None => vec![
            (Ipv4Addr::UNSPECIFIED, SAVNET_PORT).into(),
            (Ipv6Addr::UNSPECIFIED, SAVNET_PORT).into(),
        ],
    }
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
            let message = "this SAFI is reserved or has another use; choose from the private \
                           range, 241 to 254";
            return Err(Mistake::at(safi, message));
        }
    }

    let listen = listen(&file.bgp);
    let mut addresses = BTreeSet::new();
    let mut peers = Vec::new();
    for peer in &file.peer {
        if addresses.len() == MAX_PEERS {
            let message = format!("there are more than {MAX_PEERS} peers, which is the limit");
            return Err(Mistake::at(&peer.address, message));
        }
        if !addresses.insert(peer.address.get_ref().0) {
            let message = "this address has two [[peer]] tables; merge them";
            return Err(Mistake::at(&peer.address, message));
        }
        let session = session(peer, base.clone(), speaker)?;
        let transport = transport(peer, session.families, &listen, path)?;
        peers.push(PeerConfig::new(session, transport, policy(peer)));
    }
    Ok(peers)
}

fn policy(peer: &schema::Peer) -> PeerPolicy {
    let mut policy = PeerPolicy::default();
    policy.reflector_client = peer.reflector_client;
    policy.max_prefixes = peer.max_prefixes.map_or(policy.max_prefixes, Into::into);
    policy.accept_prefixes = plain(&peer.accept_prefixes);
    policy.send_next_hop = peer.send_next_hop;
    policy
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
            let message =
                "`families` is empty; list at least one of savnet, savnet-vpn and unicast";
            return Err(Mistake::at(families, message));
        }
        if session.families.has(Safi::Vpn) && speaker.vpn.is_none() {
            let message = "savnet-vpn needs `vpn_route_target` under [bgp]; choose a route target \
                           that no VRF imports";
            return Err(Mistake::at(families, message));
        }
    }

    if let Some(asn) = &peer.asn {
        session.peer_asn = asn.get_ref().0;
        let is_ebgp = session.peer_asn != session.local_asn;
        if is_ebgp && session.families != FamilySet::dual_stack([Safi::Unicast]) {
            let message = "SPAs are exchanged over iBGP only; for a peer in another AS, set \
                           families = [\"unicast\"]";
            return Err(Mistake::at(asn, message));
        }
    }

    if let Some(hold_time) = &peer.hold_time {
        let time = hold_time.get_ref().0;
        session.hold_time = match u16::try_from(time.as_secs()) {
            Ok(seconds) if seconds >= 3 || time.is_zero() => seconds,
            _ => return Err(Mistake::at(hold_time, "`hold_time` must be 0, or from 3s to 65535s")),
        };
    }

    if let Some(send_hold_time) = &peer.send_hold_time {
        let time = send_hold_time.get_ref().0;
        // RFC 9687 §4.4.
        if time <= Duration::from_secs(session.hold_time.into()) {
            let message = "`send_hold_time` must be longer than `hold_time`";
            return Err(Mistake::at(send_hold_time, message));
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
    if matches!(address, IpAddr::V6(address) if address.is_unicast_link_local()) {
        let message =
            "a link-local peer is not supported; use its loopback or another global address";
        return Err(Mistake::at(&peer.address, message));
    }

    let listening: Vec<_> =
        listen.iter().map(SocketAddr::ip).filter(|ip| ip.is_ipv4() == address.is_ipv4()).collect();
    if peer.passive && listening.is_empty() {
        let message = "this peer is passive, but `listen` under [bgp] has no address of its family";
        return Err(Mistake::at(&peer.address, message));
    }

    // A peer with one of these families is an ordinary BGP daemon, not another savnet.
    let is_bgp_daemon = families.has(Safi::Vpn) || families.has(Safi::Unicast);
    let default_port = if is_bgp_daemon { BGP_PORT } else { SAVNET_PORT };
    let port = peer.port.map_or(default_port, Into::into);

    let mut transport = Transport::new(SocketAddr::new(address, port));
    transport.local_address = match (&peer.local_address, &listening[..]) {
        (Some(local), _) if local.get_ref().0.is_ipv4() != address.is_ipv4() => {
            let message = "`local_address` and `address` must both be IPv4 or both be IPv6";
            return Err(Mistake::at(local, message));
        }
        (Some(local), _) => Some(local.get_ref().0),
        (None, _) if is_bgp_daemon && !peer.passive => {
            let message = "a savnet-vpn or unicast peer needs a `local_address` that this host's \
                           own BGP daemon does not use: a second connection from one address \
                           makes the peer close the first";
            return Err(Mistake::at(&peer.address, message));
        }
        // If savnet listens on only one address, the peer expects connections from that address.
        (None, &[only]) if !only.is_unspecified() => Some(only),
        (None, _) => None,
    };
    transport.ttl_security = peer.ttl_security.map(Into::into);
    if let Some(file) = &peer.password_file {
        transport.password = Some(read_password(file, path)?);
    }
    Ok(transport)
}

fn read_password(entry: &Spanned<String>, config_path: &Path) -> Result<Password, Mistake> {
    const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

    let path = paths::resolve(config_path, entry.get_ref());
    let mut bytes = Vec::new();
    File::open(&path)
        .and_then(|file| file.take(1024).read_to_end(&mut bytes))
        .map_err(|error| Mistake::at(entry, format!("cannot read {}: {error}", path.display())))?;

    let key = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes).trim_ascii_end();
    let is_one_line = !key.contains(&b'\n') && !key.contains(&0);
    match Password::new(key) {
        Some(password) if is_one_line => Ok(password),
        _ => {
            let message = format!("{} must hold one line of 1 to 80 bytes", path.display());
            Err(Mistake::at(entry, message))
        }
    }
}
