//! Builds an UPDATE with three SPAs, prints its bytes, and reads the SPAs back.
//!
//! ```text
//! cargo run -p savnet-codec --example update
//! ```

use std::error::Error;
use std::net::Ipv4Addr;

use bytes::BytesMut;
use savnet_codec::{
    Afi, Attributes, Dialect, Message, Miig, Nlri, Packer, RouterId, Spa, SpaKey, Tag,
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROUTER_ID: RouterId = RouterId(Ipv4Addr::new(192, 0, 2, 1));

fn main() -> Result<()> {
    run()?;
    Ok(())
}

/// Returns the SPAs that were read back.
fn run() -> Result<Vec<Spa>> {
    // On a real connection, `Negotiated` supplies the dialect and the packer.
    let dialect = Dialect::default();

    let bytes = encode(own_spas()?, dialect)?;
    println!("The UPDATE has {} bytes:", bytes.len());
    for row in bytes.chunks(16) {
        let hex: Vec<_> = row.iter().map(|byte| format!("{byte:02x}")).collect();
        println!("  {}", hex.join(" "));
    }

    let spas = decode(&bytes, &dialect)?;
    println!("It announces {} SPAs:", spas.len());
    for Spa { key, miig, source_only } in &spas {
        let flag = if *source_only { "set" } else { "clear" };
        println!("  {} from {}, {miig}, source flag {flag}", key.prefix, key.origin);
    }
    Ok(spas)
}

fn own_spas() -> Result<Vec<Spa>> {
    let tag = |value| Tag::new(value).ok_or("the tag is reserved");
    let key = |prefix| SpaKey { origin: ROUTER_ID, prefix };
    Ok(vec![
        // A customer with one link.
        Spa {
            key: key("198.51.100.0/25".parse()?),
            miig: Miig::SingleHoming(tag(1)?),
            source_only: true,
        },
        // A customer with links to several routers, which all use this tag for it.
        Spa {
            key: key("198.51.100.128/25".parse()?),
            miig: Miig::MultiHoming(tag(22)?),
            source_only: true,
        },
        // An anycast prefix. Other networks also send from it, so its source flag is clear.
        Spa { key: key("203.0.113.0/24".parse()?), miig: Miig::Unknown, source_only: false },
    ])
}

/// The packer writes as many UPDATEs as the SPAs need. All SPAs of one call have the same AFI.
fn encode(spas: Vec<Spa>, dialect: Dialect) -> Result<BytesMut> {
    let local_address = ROUTER_ID.0.into();
    let packer = Packer::new(dialect, local_address, ROUTER_ID);
    let mut bytes = BytesMut::new();
    packer.announce(&Attributes::default(), &Nlri::Spa(Afi::Ipv4, spas), &mut bytes)?;
    Ok(bytes)
}

/// `Message::decode` returns `None` when no complete message is left. Its error is the
/// NOTIFICATION that a speaker would send before it closes the connection.
fn decode(mut bytes: &[u8], dialect: &Dialect) -> Result<Vec<Spa>> {
    let mut announced = Vec::new();
    while let Some((message, len)) = Message::decode(bytes, dialect)? {
        bytes = &bytes[len..];
        let Message::Update(update) = message else { continue };
        for fault in &update.faults {
            eprintln!("{fault}");
        }
        for routes in update.announced {
            if let Nlri::Spa(_, spas) = routes {
                announced.extend(spas);
            }
        }
    }
    Ok(announced)
}

#[test]
fn the_spas_are_read_back_unchanged() {
    assert_eq!(run().unwrap(), own_spas().unwrap());
}
