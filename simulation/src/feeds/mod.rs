//! One router with the inter-domain methods, whose route feeds and RPKI caches fail.
//!
//! The engine and the BMP decoder are real. The feeds and the kernel are models.

mod bmp;
mod judge;
mod route_feed;
mod router;
mod world;

use std::fmt::Write;
use std::time::{Duration, Instant};

use fastrand::Rng;
use savnet_codec::Afi;

use self::judge::{Judge, unsettled};
use self::route_feed::{Kind, Trouble};
use self::router::{CacheTrouble, Router};
use self::world::Announced;
use crate::{Failure, Figures, Violation};

/// From a start, or from the end of the faults, until every list is right.
const RECOVERY_LIMIT: Duration = Duration::from_secs(90);
/// The pause after a fault, in seconds. The longer ones outlast a cache's data and `stale_time`.
const PAUSES: [u64; 8] = [0, 0, 1, 5, 20, 60, 100, 200];
const TICK: Duration = Duration::from_secs(4);
/// The status is judged this long after a fault, when a dump that the fault began has ended.
const NOTICED: Duration = Duration::from_secs(50);

#[derive(Debug, Clone, Copy)]
enum Fault {
    /// Without trouble, the feed only restarts.
    Feed(usize, Option<Trouble>),
    Cache(usize, Option<CacheTrouble>),
    Restart,
    /// The kernel's rules are lost too.
    Reboot,
    Reload,
    Announce {
        customer: usize,
        prefix: usize,
        how: Announced,
    },
}

struct Trial {
    router: Router,
    judge: Judge,
    rng: Rng,
    history: Vec<(Instant, Fault)>,
    steps: u64,
}

/// The same seed always gives the same run.
pub fn run_feeds(seed: u64) -> Result<Figures, Failure> {
    let mut rng = Rng::with_seed(seed);
    let began = Instant::now();
    let router = Router::random(&mut rng, began);
    let mut trial = Trial { router, judge: Judge::new(began), rng, history: Vec::new(), steps: 0 };
    trial.run(began).map_err(|violation| Failure { violation, story: trial.story(began) })
}

impl Trial {
    fn run(&mut self, began: Instant) -> Result<Figures, Violation> {
        self.judge.handle_world_changed(&self.router);
        self.router.restart(&mut self.rng);
        self.settle("the start takes too long")?;

        let faults = self.rng.u64(5..20);
        for _ in 0..faults {
            let fault = self.choose_fault();
            self.strike(fault)?;
            let struck = self.router.now;
            let pause = self.rng.choice(PAUSES).unwrap();
            for _ in 0..2 {
                self.wait(Duration::from_secs(pause) / 2)?;
                if self.router.now >= struck + NOTICED {
                    self.judge.check_status(&self.router)?;
                }
                let churn = self.choose_churn();
                self.strike(churn)?;
            }
        }

        for index in 0..self.router.feeds.len() {
            self.strike(Fault::Feed(index, None))?;
        }
        for index in 0..self.router.caches.len() {
            self.strike(Fault::Cache(index, None))?;
        }
        let recovery = self.settle("the recovery takes too long")?;
        Ok(Figures {
            group: match (self.router.feeds.len(), self.router.feeds[0].kind) {
                (2, _) => "Two BMP routers",
                (_, Kind::Bmp { .. }) => "BMP",
                (_, Kind::Unicast(_)) => "A `unicast` peer",
                (_, Kind::File) => "A route file",
            },
            faults,
            steps: self.steps,
            sources_seen: self.judge.sources_seen,
            sources_checked: self.judge.sources_checked,
            virtual_time: self.router.now - began,
            recovery,
        })
    }

    /// Faults that savnet has no way to notice are left out: a partial table without a kernel to
    /// compare it with, and a feed that has already shrunk when the daemon starts.
    fn choose_fault(&mut self) -> Fault {
        let Self { router, rng, judge, .. } = self;
        let feed = rng.usize(..router.feeds.len());
        let cache = rng.usize(..router.caches.len());
        let has_seen_all = judge.has_seen_every_feed(router);

        let mut troubles = vec![Trouble::Down, Trouble::Stalled];
        if router.has_kernel || router.feeds.len() == 1 {
            troubles.push(Trouble::LacksNeighbor(rng.choice(&router.world.customers).unwrap().asn));
        }
        if router.has_kernel || (router.feeds.len() == 1 && router.feeds[0].kind != Kind::File) {
            troubles.push(Trouble::LacksFamily(rng.choice(Afi::ALL).unwrap()));
        }
        if router.has_kernel {
            troubles.push(Trouble::LacksIbgp);
        }
        if has_seen_all && feed == 0 {
            troubles.push(Trouble::Shrunk);
        }

        let mut cache_troubles = vec![CacheTrouble::Down];
        if has_seen_all {
            cache_troubles.extend([CacheTrouble::Shrunk, CacheTrouble::Downgraded]);
        }

        let has_shrunk = router.feeds.iter().any(|feed| feed.trouble == Some(Trouble::Shrunk))
            || router.caches.iter().any(|cache| {
                matches!(cache.trouble, Some(CacheTrouble::Shrunk | CacheTrouble::Downgraded))
            });
        match rng.u8(..16) {
            0..=3 => Fault::Feed(feed, rng.choice(troubles)),
            4 | 5 => Fault::Cache(cache, rng.choice(cache_troubles)),
            6 if !has_shrunk => Fault::Restart,
            7 if !has_shrunk => Fault::Reboot,
            8 => Fault::Reload,
            9..=11 => Fault::Cache(cache, None),
            _ => Fault::Feed(feed, None),
        }
    }

    fn choose_churn(&mut self) -> Fault {
        let customer = self.rng.usize(..self.router.world.customers.len());
        let prefixes = &self.router.world.customers[customer].prefixes;
        let changing: Vec<_> =
            (0..prefixes.len()).filter(|&index| prefixes[index].changes).collect();
        let prefix = self.rng.choice(changing).unwrap();
        Fault::Announce { customer, prefix, how: Announced::random(&mut self.rng) }
    }

    fn strike(&mut self, fault: Fault) -> Result<(), Violation> {
        let Self { router, rng, judge, .. } = self;
        self.history.push((router.now, fault));
        match fault {
            Fault::Feed(index, trouble) => {
                let feed = &mut router.feeds[index];
                // A healthy feed stalls on the connection that it has. Any other change reconnects.
                let only_stalls = feed.trouble.is_none() && trouble == Some(Trouble::Stalled);
                feed.trouble = trouble;
                if !only_stalls {
                    feed.restart(&router.world, rng, router.now);
                }
            }
            Fault::Cache(index, trouble) => {
                router.caches[index].trouble = trouble;
                router.refresh_caches();
            }
            Fault::Restart => router.restart(rng),
            Fault::Reboot => {
                router.filters.clear();
                router.restart(rng);
            }
            Fault::Reload => router.reload(),
            Fault::Announce { customer, prefix, how } => {
                router.world.customers[customer].prefixes[prefix].announced = how;
                judge.handle_world_changed(router);
                router.handle_world_changed();
            }
        }
        judge.check(router)
    }

    fn wait(&mut self, duration: Duration) -> Result<(), Violation> {
        let end = self.router.now + duration;
        loop {
            let stepped = self.router.step(end.min(self.router.now + TICK));
            if stepped {
                self.steps += 1;
            }
            self.judge.check(&self.router)?;
            if !stepped && self.router.now == end {
                return Ok(());
            }
        }
    }

    fn settle(&mut self, complaint: &str) -> Result<Duration, Violation> {
        let began = self.router.now;
        loop {
            self.wait(TICK)?;
            let Some(trouble) = unsettled(&self.router) else { return Ok(self.router.now - began) };
            if self.router.now - began > RECOVERY_LIMIT {
                return Err(format!("{complaint}: {trouble}"));
            }
        }
    }

    fn story(&self, began: Instant) -> String {
        let router = &self.router;
        let mut story = String::new();
        let kinds: Vec<_> = router.feeds.iter().map(|feed| feed.kind).collect();
        _ = writeln!(story, "{kinds:?}, {:?}, kernel: {}", router.caches, router.has_kernel);
        for customer in &router.world.customers {
            _ = writeln!(
                story,
                "{} has {} in {:?}",
                customer.link, customer.method, customer.families
            );
        }
        for (at, fault) in &self.history {
            _ = writeln!(story, "{:10.3} {fault:?}", (*at - began).as_secs_f64());
        }
        _ = writeln!(story, "{:10.3} the end", (router.now - began).as_secs_f64());
        story + &router.status().problems.join("\n")
    }
}
