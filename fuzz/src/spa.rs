//! The SPA NLRI: what comes out obeys section 6.2 of the draft, and survives another trip.

use savnet_codec::{Afi, Spa};

pub fn check(bytes: &[u8]) {
    for afi in Afi::ALL {
        let spas: Vec<_> = Spa::decode_all(bytes, afi).flatten().collect();
        let mut again = Vec::new();
        for spa in &spas {
            let start = again.len();
            spa.encode(&mut again);
            check_tlv(&again[start..], afi);
            assert_eq!(spa.key.prefix, spa.key.prefix.trunc());
        }
        assert!(again.len() <= bytes.len());
        assert_eq!(Spa::decode_all(&again, afi).collect::<Result<Vec<_>, _>>(), Ok(spas));
    }
}

/// Checks the bytes against the draft's text, without the help of the codec.
fn check_tlv(tlv: &[u8], afi: Afi) {
    let [1, len, a, b, c, d, mask_len, ref prefix @ .., miig_type, flags, t0, t1, t2, t3] = *tlv
    else {
        panic!("{tlv:?} is not an SPA TLV");
    };
    let origin = [a, b, c, d];
    let tag = u32::from_be_bytes([t0, t1, t2, t3]);

    assert_eq!(usize::from(len), tlv.len() - 2);
    assert_ne!(origin, [0; 4]);
    assert!((1..=afi.bits()).contains(&mask_len));
    assert_eq!(prefix.len(), usize::from(mask_len.div_ceil(8)));
    assert!(miig_type <= 2);
    assert_eq!(miig_type == 0, tag == 0);
    assert_ne!(tag, u32::MAX);
    assert!(flags <= 1);
}
