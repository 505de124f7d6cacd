//! The `[bicone]` table of the configuration.

use savnet_codec::Asn;

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BiconeSettings {
    /// Direct providers that are attached to our other routers.
    pub providers: Vec<Asn>,
    pub tier1: Vec<Asn>,
    /// Whether ROAs are used to find the addresses of an AS.
    pub roas: bool,
    /// Whether TOAs are used to find the addresses of an AS.
    pub toas: bool,
    /// Without the guards, the draft is followed to the letter.
    pub guards: bool,
}

impl Default for BiconeSettings {
    fn default() -> Self {
        // The clique in CAIDA's AS relationships of April 2026.
        let tier1 = [
            174, 209, 286, 701, 1239, 1299, 2828, 2914, 3257, 3320, 3356, 3491, 5511, 6453, 6461,
            6762, 6830, 7018, 12956,
        ];
        Self {
            providers: Vec::new(),
            tier1: tier1.map(Asn).into(),
            roas: true,
            toas: true,
            guards: true,
        }
    }
}
