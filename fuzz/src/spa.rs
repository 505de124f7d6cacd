//! The SPA NLRI: what comes out obeys section 6.2 of the draft, and survives another trip.

use savnet_codec::{Afi, Spa};

pub fn check(bytes: &[u8]) {
    for afi in Afi::ALL {
        let spas: Vec<_> = Spa::decode_all(bytes, afi).flatten().collect();
        let mut again = Vec::new();
        for spa in &spas {
            let start = again.len();
            spa.encode(&mut again);
            // Judged on the bytes, by the draft's words.
            let [1, len, a, b, c, d, mask_len, ref prefix @ .., miig_type, flags, t0, t1, t2, t3] =
                again[start..]
            else {
                panic!("{spa:?} is no TLV");
            };
            let tag = u32::from_be_bytes([t0, t1, t2, t3]);
            assert_eq!(usize::from(len), again.len() - start - 2);
            assert_ne!([a, b, c, d], [0; 4]);
            assert!(
                (1..=afi.bits()).contains(&mask_len)
                    && prefix.len() == usize::from(mask_len.div_ceil(8))
            );
            assert!(
                miig_type <= 2 && (miig_type == 0) == (tag == 0) && tag != u32::MAX && flags <= 1
            );
            assert_eq!(spa.key.prefix, spa.key.prefix.trunc());
        }
        assert!(again.len() <= bytes.len());
        assert_eq!(Spa::decode_all(&again, afi).collect::<Result<Vec<_>, _>>(), Ok(spas));
    }
}
