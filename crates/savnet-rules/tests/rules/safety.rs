//! Holds and delays, by example.

use std::time::{Duration, Instant};

use crate::*;

pub(crate) fn complete_inputs() -> Inputs {
    let mut inputs = Inputs::default();
    inputs.loaded = true;
    inputs.kernel_read = true;
    inputs
}

fn missing_tables(tables: usize) -> Inputs {
    let mut inputs = complete_inputs();
    inputs.loaded = false;
    inputs.spa_tables_lacking = tables;
    inputs
}

/// A router with the default timers, whose interfaces all drop.
struct Router {
    rules: Rules,
    safety: Safety,
    inputs: Inputs,
    installed: Filters,
    now: Instant,
}

impl Router {
    fn start(history: Filters) -> Self {
        let mut policy =
            policy([("m", multi(7)), ("s", single()), ("ppp*", single()), ("up", border())]);
        for entry in &mut policy.interfaces {
            entry.action = Action::Drop;
        }
        let now = Instant::now();
        let safety = Safety::new(SafetyConfig::default(), history, now);
        Self {
            rules: Rules::new(policy),
            safety,
            inputs: missing_tables(1),
            installed: Filters::new(),
            now,
        }
    }

    /// A router that has run for a while with one SPA, for 10.0.0.0/23.
    fn running() -> Self {
        let mut router = Self::start(Filters::new());
        router.rules.handle_spa(learned("10.0.0.0/23", 7, true), true);
        router.inputs = complete_inputs();
        router.wait(30);
        router
    }

    /// Lets time pass. It steps now, and then only at the timeouts that the safety stage asks for.
    fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        let mut next = Some(self.now);
        while let Some(at) = next.filter(|&at| at <= end) {
            self.safety.step(&mut self.rules, self.inputs, at);
            next = self.safety.poll_timeout();
            assert!(next.is_none_or(|next| next > at));
        }
        self.now = end;
        install(&mut self.safety, &mut self.installed);
    }

    fn list(&self, interface: &str) -> Vec<IpNet> {
        list(&self.installed, interface)
    }

    /// The last reason in the explanation of a source's verdict.
    fn last_reason(&self, interface: &str, source: &str) -> String {
        let mut explanation = self.rules.explain(name(interface), ip(source), &[]).unwrap();
        self.safety.amend(name(interface), ip(source), &mut explanation);
        explanation.reasons.pop().unwrap()
    }

    fn enforced(&self, interface: &str) -> bool {
        self.installed[&name(interface)].settings.enforced
    }
}

#[test]
fn a_first_start_drops_nothing_until_the_tables_are_complete_and_the_delay_has_passed() {
    let mut router = Router::start(Filters::new());
    router.rules.handle_spa(learned("10.0.0.0/24", 7, true), true);
    router.wait(100);
    router.inputs = complete_inputs();
    router.wait(29);
    assert_eq!((router.list("m"), router.list("up")), (nets("10.0.0.0/24"), vec![]));
    assert!(!router.enforced("m") && !router.enforced("s"));
    router.wait(1);
    assert_eq!(router.list("up"), nets("10.0.0.0/24"));
    assert!(router.enforced("m") && router.enforced("s"));
}

#[test]
fn a_restart_keeps_the_installed_rules_and_loosens_only_for_what_it_learns() {
    let before = Router::running().installed;
    let mut router = Router::start(before.clone());
    router.wait(60);
    assert_eq!(router.installed, before);
    router.rules.handle_spa(learned("10.0.1.0/24", 8, false), true);
    router.rules.handle_spa(learned("10.5.0.0/24", 7, true), true);
    router.wait(0);
    assert_eq!(
        (router.list("m"), router.list("up")),
        (nets("10.0.0.0/23 10.5.0.0/24"), nets("10.0.0.0/24"))
    );
    router.inputs = complete_inputs();
    router.wait(30);
    assert_eq!((router.list("m"), router.list("up")), (nets("10.5.0.0/24"), nets("10.5.0.0/24")));
}

#[test]
fn without_a_peers_table_a_multi_homed_list_only_grows_or_only_counts() {
    let mut first = Router::start(Filters::new());
    first.wait(3600);
    assert!(!first.enforced("m") && first.enforced("s"));
    assert_eq!(first.safety.hold(name("m")), Some(Hold::PeerTable));

    let mut restarted = Router::start(Router::running().installed);
    restarted.rules.handle_fact(route("m", "10.5.0.0/24"), true);
    restarted.wait(3600);
    assert_eq!(restarted.list("m"), nets("10.0.0.0/23 10.5.0.0/24"));
    assert!(restarted.enforced("m"));
    restarted.safety.accept(&mut restarted.rules, restarted.inputs, restarted.now);
    restarted.wait(0);
    assert_eq!(
        (restarted.list("m"), restarted.safety.hold(name("m"))),
        (nets("10.5.0.0/24"), None)
    );
    // The operator accepted that loss, and no further one.
    restarted.inputs = missing_tables(2);
    restarted.wait(0);
    assert_eq!(restarted.safety.hold(name("m")), Some(Hold::PeerTable));
}

#[test]
fn an_expired_table_closes_no_hole_in_a_blocklist() {
    let mut router = Router::running();
    let anycast = learned("10.0.1.0/24", 8, false);
    router.rules.handle_spa(anycast, true);
    router.wait(0);
    router.rules.handle_spa(anycast, false);
    router.inputs.spa_tables_lacking = 1;
    router.inputs.spas_expired = true;
    router.wait(86400);
    assert_eq!(router.list("up"), nets("10.0.0.0/24"));
    // Nor does the peer's return excuse a sudden growth, even after a reload.
    router.rules.handle_spa(learned("11.0.0.0/8", 8, true), true);
    router.wait(1);
    assert_eq!(router.safety.holds_back_growth(), [true, false]);
    router.safety.reconfigure(SafetyConfig::default(), &router.rules, router.now);
    router.inputs = complete_inputs();
    router.wait(60);
    assert_eq!(router.safety.hold(name("up")), Some(Hold::SuddenGrowth));
}

#[test]
fn a_blocklists_sudden_growth_waits_until_it_reverts_or_has_lasted() {
    for prefix in ["11.0.0.0/8", "2400::/20"] {
        let mut router = Router::running();
        let huge = learned(prefix, 8, true);
        router.rules.handle_spa(huge, true);
        router.wait(1799);
        assert_eq!(
            (router.list("up").len(), router.safety.hold(name("up"))),
            (1, Some(Hold::SuddenGrowth))
        );
        router.rules.handle_spa(huge, false);
        router.wait(0);
        assert_eq!(router.safety.hold(name("up")), None);
        router.rules.handle_spa(huge, true);
        router.wait(1799);
        assert_eq!(router.list("up").len(), 1);
        router.wait(1);
        assert_eq!(router.list("up").len(), 2);
    }
}

#[test]
fn an_interface_that_appears_counts_first_and_its_filter_goes_with_it() {
    let mut router = Router::running();
    router.rules.handle_link(name("ppp0"), Some(Link::default()));
    router.wait(29);
    assert!(!router.enforced("ppp0"));
    router.wait(1);
    assert!(router.enforced("ppp0"));
    router.rules.handle_link(name("ppp0"), None);
    router.wait(0);
    assert!(!router.installed.contains_key(&name("ppp0")));
}

/// A running router on which ppp0 has just appeared, with a `new_link_delay` of 5 seconds.
fn router_with_new_link() -> Router {
    let mut router = Router::start(Filters::new());
    let mut policy = router.rules.policy().clone();
    policy.interfaces[2].new_link_delay = Some(Duration::from_secs(5));
    router.rules = Rules::new(policy);
    router.inputs = complete_inputs();
    router.wait(30);
    router.rules.handle_link(name("ppp0"), Some(Link::default()));
    router.wait(0);
    router
}

#[test]
fn an_explanation_names_new_link_delay_only_while_a_link_waits_for_it() {
    let mut router = router_with_new_link();
    let reason = router.last_reason("ppp0", "10.8.0.1");
    assert!(reason.contains("new_link_delay has passed since its first address"), "{reason}");

    router.rules.handle_fact(route("ppp0", "10.9.0.0/24"), true);
    router.wait(4);
    let reason = router.last_reason("ppp0", "10.8.0.1");
    assert!(reason.ends_with("it is enforced when new_link_delay is over"), "{reason}");
    router.wait(1);
    assert!(router.enforced("ppp0"));

    router.rules.handle_fact(route("ppp0", "10.9.0.0/24"), false);
    router.wait(29);
    let reason = router.last_reason("ppp0", "10.9.0.1");
    assert_eq!(reason, "it still passes, until tighten_delay is over");
}

#[test]
fn an_explanation_names_tighten_delay_if_that_ends_before_new_link_delay() {
    let mut router = router_with_new_link();
    router.wait(28);
    router.rules.handle_fact(route("ppp0", "10.9.0.0/24"), true);
    router.wait(1);
    let reason = router.last_reason("ppp0", "10.8.0.1");
    assert!(reason.ends_with("it is enforced when tighten_delay is over"), "{reason}");
    router.wait(1);
    assert!(router.enforced("ppp0"));
}

#[test]
fn an_explanation_does_not_name_tighten_delay_if_a_list_with_spas_waits_longer() {
    let mut router = Router::running();
    let mut config = SafetyConfig::default();
    config.tighten_delay = Duration::ZERO;
    config.shortest_delay_with_spas = Duration::from_secs(1);
    router.safety.reconfigure(config, &router.rules, router.now);
    router.rules.handle_spa(learned("10.0.0.0/23", 7, true), false);
    router.wait(0);
    assert_eq!(
        router.last_reason("m", "10.0.0.1"),
        "it still passes, until the minimum delay of 1s for a list that needs SPAs is over"
    );
}

#[test]
fn a_macvlan_only_counts_while_its_parent_does_and_the_explanation_says_so() {
    let mut router = Router::running();
    let mut macvlan = Link::default();
    router.rules.handle_link(name("s"), Some(macvlan.clone()));
    router.wait(0);
    assert!(router.enforced("s"));

    router.rules.handle_link(name("ppp0"), Some(Link::default()));
    macvlan.parent = Some(name("ppp0"));
    router.rules.handle_link(name("s"), Some(macvlan.clone()));
    router.wait(0);
    assert!(!router.enforced("s"));
    let reason = router.last_reason("s", "10.8.0.1");
    assert!(reason.contains("its parent does not, and ppp0 only counts for now"), "{reason}");

    macvlan.parent = None;
    router.rules.handle_link(name("s"), Some(macvlan.clone()));
    router.wait(0);
    assert!(router.enforced("s"));

    macvlan.parent = Some(name("ppp0"));
    router.rules.handle_link(name("s"), Some(macvlan));
    router.wait(0);
    router.rules.handle_link(name("ppp0"), None);
    router.wait(0);
    assert!(router.enforced("s"), "its parent has gone");
}

#[test]
fn a_partial_first_dump_shrinks_no_list() {
    let before = Router::running().installed;
    let mut router = Router::start(before.clone());
    router.inputs = Inputs::default();
    router.wait(3600);
    assert_eq!(router.list("m"), list(&before, "m"));
}

#[test]
fn to_begin_dropping_or_checking_the_reverse_path_waits_for_the_inputs() {
    let mut counting = Router::running().installed;
    for filter in counting.values_mut() {
        filter.settings.action = Action::Count;
    }
    let mut restarted = Router::start(counting);
    restarted.wait(60);
    assert!(!restarted.enforced("m") && !restarted.enforced("up"));

    let mut router = Router::start(Filters::new());
    let mut policy = router.rules.policy().clone();
    policy.interfaces[3].role =
        Role::External(External::new(Relation::Customer, Method::StrictUrpf));
    policy.interfaces[1].action = Action::Count;
    router.rules = Rules::new(policy.clone());
    router.wait(60);
    assert!(!router.enforced("up"));
    router.wait(120);
    assert!(router.enforced("up") && router.enforced("s"));
    // One reload makes an interface multi-homed and has it drop, while a peer's table is missing.
    policy.interfaces[1].role = multi(9);
    policy.interfaces[1].action = Action::Drop;
    router.rules = Rules::new(policy);
    router.safety.reconfigure(SafetyConfig::default(), &router.rules, router.now);
    router.wait(3600);
    assert!(!router.enforced("s"));
}

#[test]
fn to_go_from_a_rate_limit_to_dropping_waits_for_the_inputs_and_the_reverse_does_not() {
    let limit = |rate: u32| Action::RateLimit(rate.try_into().unwrap());
    for (before, after, enforced) in [
        (limit(9), Action::Drop, false),
        (limit(9), limit(8), false),
        (limit(9), limit(10), true),
        (Action::Drop, limit(9), true),
    ] {
        let mut installed = Router::running().installed;
        installed.get_mut(&name("m")).unwrap().settings.action = before;
        let mut router = Router::start(installed);
        let mut policy = router.rules.policy().clone();
        policy.interfaces[0].action = after;
        router.rules = Rules::new(policy);
        router.wait(3600);
        assert_eq!(router.enforced("m"), enforced, "{before} to {after}");
    }
}

#[test]
fn only_the_edits_of_a_new_link_that_drops_nothing_yet_can_wait() {
    fn link(index: u32) -> Link {
        let mut link = Link::default();
        link.index = index;
        link
    }
    let mut router = Router::running();
    let mut can_wait_after = |seconds, change: &dyn Fn(&mut Rules)| {
        router.now += Duration::from_secs(seconds);
        change(&mut router.rules);
        router.safety.step(&mut router.rules, router.inputs, router.now);
        let can_wait = router.safety.edits_can_wait();
        assert!(!router.safety.take_edits().is_empty());
        can_wait
    };
    assert!(can_wait_after(0, &|rules| rules.handle_link(name("ppp0"), Some(link(5)))));
    assert!(can_wait_after(0, &|rules| rules.handle_fact(route("ppp0", "10.9.0.0/24"), true)));
    assert!(!can_wait_after(30, &|_| {}), "it begins to drop");
    assert!(!can_wait_after(0, &|rules| rules.handle_fact(route("ppp0", "10.9.1.0/24"), true)));
    let takes_the_name = |rules: &mut Rules| rules.handle_link(name("ppp0"), Some(link(6)));
    assert!(!can_wait_after(0, &takes_the_name));
    assert!(!can_wait_after(0, &|rules| {
        rules.handle_link(name("ppp0"), None);
        rules.handle_link(name("ppp1"), Some(link(7)));
    }));
    assert!(!can_wait_after(0, &|rules| {
        rules.handle_link(name("ppp2"), Some(link(8)));
        rules.handle_fact(route("s", "10.9.2.0/24"), true);
    }));
    assert!(!can_wait_after(0, &|rules| {
        let mut macvlan = link(9);
        macvlan.details.shares_segment = true;
        rules.handle_link(name("ppp3"), Some(macvlan));
    }));
}
