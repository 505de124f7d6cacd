//! What the study varies.

/// What multi-homed ASes do on their backup links.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Backup {
    AnnounceAll,
    /// Only each origin's first prefix is announced on them.
    Selective,
    /// The provider receives every route, and passes none on.
    NoExport,
}

/// What packets do that the routes do not show.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Traffic {
    Plain,
    DirectServerReturn,
    /// A multi-homed customer leaks the validator's own route.
    OurRouteLeaks,
    PeersPreferPeering,
}

/// One state of routes and RPKI, and the named scenarios that differ only in their traffic.
#[derive(Debug, Clone, Copy)]
pub struct Setting {
    pub(super) backup: Backup,
    /// Whether some ASes leak routes.
    pub(super) leaks: bool,
    /// Whether the borrowed prefixes have TOAs.
    pub(super) toas: bool,
    /// The share of ASes that have a synthetic ASPA, or `None` for the real ASPAs.
    pub(super) aspa_percent: Option<u64>,
    pub(super) scenarios: &'static [(&'static str, Traffic)],
}

impl Setting {
    pub const PLAIN: Self = Self {
        backup: Backup::AnnounceAll,
        leaks: false,
        toas: false,
        aspa_percent: None,
        scenarios: &[("Plain", Traffic::Plain)],
    };

    pub const ALL: [Self; 8] = [
        Self {
            scenarios: &[
                ("Plain", Traffic::Plain),
                ("Peers prefer peering", Traffic::PeersPreferPeering),
                ("A customer leaks our route", Traffic::OurRouteLeaks),
                ("DSR", Traffic::DirectServerReturn),
            ],
            ..Self::PLAIN
        },
        Self {
            toas: true,
            scenarios: &[("DSR with TOAs", Traffic::DirectServerReturn)],
            ..Self::PLAIN
        },
        Self { leaks: true, scenarios: &[("Leaks elsewhere", Traffic::Plain)], ..Self::PLAIN },
        Self {
            backup: Backup::Selective,
            scenarios: &[("Selective", Traffic::Plain)],
            ..Self::PLAIN
        },
        Self {
            backup: Backup::NoExport,
            scenarios: &[("NO_EXPORT", Traffic::Plain)],
            ..Self::PLAIN
        },
        Self {
            backup: Backup::NoExport,
            aspa_percent: Some(100),
            scenarios: &[("NO_EXPORT, all ASPAs", Traffic::Plain)],
            ..Self::PLAIN
        },
        Self {
            aspa_percent: Some(50),
            scenarios: &[("Half of ASPAs", Traffic::Plain)],
            ..Self::PLAIN
        },
        Self {
            aspa_percent: Some(100),
            scenarios: &[("All ASPAs", Traffic::Plain)],
            ..Self::PLAIN
        },
    ];
}
