//! Our BGP customers, what each announces and where, and the RPKI. Nothing here knows how savnet
//! finds out.

use fastrand::Rng;
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{
    Action, Authorization, External, InterfaceName, InterfacePolicy, Method, Policy, Relation,
    Role, Rpki,
};

pub(super) const OWN: Asn = Asn(64500);
pub(super) const PROVIDER: Asn = Asn(64999);
/// The link to the provider, one with a plain `acl`, and the one to our other router.
pub(super) const UPLINK: &str = "up";
pub(super) const ACL_LINK: &str = "acl";
pub(super) const CORE_LINK: &str = "core";

pub(super) fn name(text: &str) -> InterfaceName {
    text.parse().unwrap()
}

/// Whose address space a prefix is cut from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Space {
    /// The border blocks this space, except what a customer announces.
    Ours,
    /// Bicone blocks this space, except what a customer announces or has a ROA for.
    Providers,
    Independent,
    /// What the provider announces.
    Foreign,
}

impl Space {
    fn all(self) -> [IpNet; 2] {
        let number = self as u8 + 1;
        [format!("{number}.0.0.0/12"), format!("3fff:{number}::/32")]
            .map(|text| text.parse().unwrap())
    }

    pub(super) fn piece(self, afi: Afi, holder: usize, index: usize) -> IpNet {
        let number = self as u8 + 1;
        let text = match afi {
            Afi::Ipv4 => format!("{number}.{holder}.{index}.0/24"),
            Afi::Ipv6 => format!("3fff:{number}:{holder}{index:02}::/48"),
        };
        text.parse().unwrap()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Announced {
    Here,
    /// On the customer's link to our other router.
    Elsewhere,
    /// The prefix is in use, but only its ROA and its holder's ASPA show that.
    OnlyInRpki,
    /// The prefix is not in use.
    No,
}

#[derive(Debug)]
pub(super) struct Prefix {
    pub(super) net: IpNet,
    pub(super) space: Space,
    pub(super) announced: Announced,
    /// Whether the run may change how the prefix is announced.
    pub(super) changes: bool,
}

#[derive(Debug)]
pub(super) struct Customer {
    pub(super) asn: Asn,
    pub(super) link: InterfaceName,
    pub(super) method: Method,
    pub(super) families: Vec<Afi>,
    pub(super) prefixes: Vec<Prefix>,
}

/// The BGP session over which the router has a route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Session {
    Customer(Asn),
    Provider,
    OtherRouter,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Route {
    pub(super) prefix: IpNet,
    pub(super) session: Session,
    /// The one AS on its path.
    pub(super) origin: Asn,
}

/// Packets from `prefix` legitimately come in on `link`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Source {
    pub(super) link: InterfaceName,
    pub(super) prefix: IpNet,
    pub(super) announced: Announced,
}

/// Which records a cache serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RpkiContents {
    /// Only the provider's ROAs, which is a sharp loss.
    ProviderRoas,
    Roas,
    RoasAndAspas,
}

#[derive(Debug)]
pub(super) struct World {
    pub(super) customers: Vec<Customer>,
}

impl Customer {
    fn random(number: usize, rng: &mut Rng) -> Self {
        let methods = [Method::EfpUrpfA, Method::EfpUrpfB, Method::BarSav, Method::Bicone];
        let method = rng.choice(methods).unwrap();
        let families = if number > 1 && rng.bool() { vec![Afi::Ipv4] } else { Afi::ALL.into() };
        // A route from the provider's space without a ROA of its own would be invalid for BAR-SAV.
        let usual = if method == Method::Bicone { Space::Providers } else { Space::Independent };
        let mut prefixes = Vec::new();
        for &afi in &families {
            let mut add = |index, space: Space, announced, changes| {
                prefixes.push(Prefix {
                    net: space.piece(afi, number, index),
                    space,
                    announced,
                    changes,
                });
            };
            add(0, usual, Announced::Here, false);
            for (index, space) in [(1, usual), (2, usual), (3, Space::Ours)] {
                add(index, space, Announced::random(rng), true);
            }
            if method.uses_rpki() {
                add(4, usual, Announced::OnlyInRpki, false);
            }
        }
        let link = name(&format!("c{number}"));
        Self { asn: Asn(64500 + number as u32), link, method, families, prefixes }
    }

    /// An AS that is behind the customer and announces nothing to us.
    fn hidden_asn(&self) -> Asn {
        Asn(self.asn.0 + 100)
    }
}

impl Announced {
    pub(super) fn random(rng: &mut Rng) -> Self {
        rng.choice([Self::Here, Self::Elsewhere, Self::No]).unwrap()
    }
}

impl World {
    pub(super) fn random(rng: &mut Rng) -> Self {
        Self {
            customers: (1..=rng.usize(2..=4)).map(|number| Customer::random(number, rng)).collect(),
        }
    }

    /// Every route that the router has accepted.
    pub(super) fn routes(&self) -> Vec<Route> {
        let mut routes = Vec::new();
        for customer in &self.customers {
            for prefix in &customer.prefixes {
                let session = match prefix.announced {
                    Announced::Here => Session::Customer(customer.asn),
                    Announced::Elsewhere => Session::OtherRouter,
                    Announced::OnlyInRpki | Announced::No => continue,
                };
                routes.push(Route { prefix: prefix.net, session, origin: customer.asn });
            }
        }
        for afi in Afi::ALL {
            for index in 0..14 {
                let prefix = Space::Foreign.piece(afi, 1, index);
                routes.push(Route { prefix, session: Session::Provider, origin: PROVIDER });
            }
            // Without these, a few withdrawals would be a sharp loss for a feed of iBGP routes alone.
            for index in 0..8 {
                let prefix = Space::Foreign.piece(afi, 3, index);
                routes.push(Route { prefix, session: Session::OtherRouter, origin: Asn(64998) });
            }
        }
        routes
    }

    /// Each BGP session of the router, with its families.
    pub(super) fn sessions(&self) -> Vec<(Session, Vec<Afi>)> {
        let customers = self
            .customers
            .iter()
            .map(|customer| (Session::Customer(customer.asn), customer.families.clone()));
        let others =
            [Session::Provider, Session::OtherRouter].map(|session| (session, Afi::ALL.into()));
        customers.chain(others).collect()
    }

    pub(super) fn link(&self, session: Session) -> InterfaceName {
        match session {
            Session::Customer(asn) => {
                self.customers.iter().find(|customer| customer.asn == asn).unwrap().link
            }
            Session::Provider => name(UPLINK),
            Session::OtherRouter => name(CORE_LINK),
        }
    }

    pub(super) fn rpki(&self, contents: RpkiContents) -> Rpki {
        let roa =
            |prefix: IpNet, asn| Authorization::roa(prefix, prefix.prefix_len(), asn).unwrap();
        let mut roas = Space::Providers.all().map(|prefix| roa(prefix, PROVIDER)).to_vec();
        let mut aspas = Vec::new();
        if contents == RpkiContents::ProviderRoas {
            return Rpki::new(roas, aspas);
        }
        for customer in &self.customers {
            let hidden =
                customer.prefixes.iter().filter(|prefix| prefix.announced == Announced::OnlyInRpki);
            roas.extend(hidden.map(|prefix| roa(prefix.net, customer.hidden_asn())));
            roas.extend(
                (0..5).map(|index| roa(Space::Foreign.piece(Afi::Ipv4, 2, index), Asn(65000))),
            );
            if contents == RpkiContents::RoasAndAspas {
                aspas.push((customer.hidden_asn(), vec![customer.asn]));
            }
        }
        Rpki::new(roas, aspas)
    }

    pub(super) fn policy(&self) -> Policy {
        let mut policy = Policy::new(OWN, 1.into());
        policy.local.prefixes = Space::Ours.all().into();
        let mut add = |link: &str, relation, method, neighbors: &[Asn]| {
            let mut external = External::new(relation, method);
            external.neighbors = neighbors.into();
            let mut entry = InterfacePolicy::new(link.parse().unwrap(), Role::External(external));
            entry.action = Action::Drop;
            if method == Method::Acl {
                entry.sources.prefixes = Space::Foreign.all().into();
            }
            policy.interfaces.push(entry);
        };
        for customer in &self.customers {
            add(customer.link.as_str(), Relation::Customer, customer.method, &[customer.asn]);
        }
        add(UPLINK, Relation::Provider, Method::Savnet, &[PROVIDER]);
        add(ACL_LINK, Relation::Peer, Method::Acl, &[]);
        policy
    }

    pub(super) fn sources(&self) -> Vec<Source> {
        let mut sources = Vec::new();
        for customer in &self.customers {
            for prefix in
                customer.prefixes.iter().filter(|prefix| prefix.announced != Announced::No)
            {
                let source =
                    Source { link: customer.link, prefix: prefix.net, announced: prefix.announced };
                sources.push(source);
                // The customer has another provider too.
                sources.push(Source { link: name(UPLINK), ..source });
            }
        }
        sources
    }

    /// Sources that a settled router drops.
    pub(super) fn spoofed(&self) -> Vec<(InterfaceName, IpNet)> {
        let mut spoofed = Vec::new();
        for customer in &self.customers {
            for afi in Afi::ALL {
                spoofed.push((customer.link, Space::Providers.piece(afi, 9, 0)));
                spoofed.push((name(UPLINK), Space::Ours.piece(afi, 9, 0)));
            }
            for prefix in
                customer.prefixes.iter().filter(|prefix| prefix.announced == Announced::No)
            {
                spoofed.push((customer.link, prefix.net));
                if prefix.space == Space::Ours {
                    spoofed.push((name(UPLINK), prefix.net));
                }
            }
        }
        spoofed
    }
}
