//! What is particular to nftables.

use super::*;

shared_tests!(Backend::Nftables);

#[test]
fn a_list_larger_than_the_socket_buffer_installs_completely_without_root() {
    isolated_without_privilege(|| {
        let mut filtered = Filtered::new(Backend::Nftables);
        filtered.install("in", allow(comb(60_000)));
        assert_eq!(filtered.restart(), filtered.filters);
        assert_eq!(filtered.verdicts(&[tooth(119_998), tooth(119_999)]), [true, false]);
    });
}

#[test]
fn outside_changes_are_noticed_and_repaired_and_other_tables_are_left_alone() {
    isolated(|| {
        let mut filtered = Filtered::new(Backend::Nftables);
        let router = filtered.bench.router.clone();
        let directory = tempfile::tempdir().unwrap();
        let nft = |script: &str| {
            sh(Some(&router), &format!("cd {}; {script}", directory.path().display()))
        };
        let mut old = allow(comb(2500));
        old.settings.urpf = Urpf::Loose;
        old.settings.action = Action::RateLimit(9.try_into().unwrap());
        old.settings.bridge_addresses = vec![[2; 6]];
        filtered.install("in", old.clone());
        filtered.install("we;ird{$é", old.clone());
        nft("nft list table inet savnet > old.nft");
        filtered.install("quo\"te", old);
        filtered.install("in", allow(set("10.0.0.1/32")));

        for damage in [
            "nft flush ruleset",
            "nft flush ruleset; nft -f old.nft",
            "nft flush table inet savnet",
            "nft flush chain inet savnet deny.in",
            "nft insert rule inet savnet prerouting ip saddr '{ 1.1.1.1, 10.0.0.1 }' drop",
            "nft delete element inet savnet interfaces4 '{ in }'",
            "nft add element inet savnet interfaces6 '{ out : drop }'",
            "nft add table inet savnet '{ flags dormant; }'",
            "nft add chain inet savnet prerouting '{ type filter hook prerouting priority raw; policy drop; }'",
            "nft delete table inet savnet; nft add table inet savnet; nft add set inet savnet interfaces4 '{ type mark; }'",
        ] {
            nft(damage);
            nft("nft add table inet other; nft add chain inet other theirs");
            assert!(filtered.dataplane.was_disturbed().unwrap(), "{damage}");
            filtered.dataplane.apply(&filtered.filters, &Touched::new()).unwrap();
            assert_eq!(filtered.verdicts(&[tooth(0), tooth(1)]), [false, true], "{damage}");
            nft("nft add rule inet other theirs counter");
            assert!(!filtered.dataplane.was_disturbed().unwrap(), "{damage}");
        }
        filtered.dataplane.flush().unwrap();
        assert_eq!(nft("nft list tables"), "table inet other\n");
    });
}

#[test]
fn replaced_and_removed_filters_leave_nothing_behind() {
    isolated(|| {
        let mut filtered = Filtered::new(Backend::Nftables);
        let size = |filtered: &Filtered| {
            sh(Some(&filtered.bench.router), "nft list table inet savnet").lines().count()
        };
        filtered.install("in", allow(set("10.0.0.0/24")));
        let before = size(&filtered);
        filtered.install("in", allow(comb(5000)));
        filtered.install("out", allow(comb(5000)));
        filtered.install("in", allow(set("10.0.1.0/24")));
        filtered.filters.remove(&name("out"));
        filtered
            .dataplane
            .apply(&filtered.filters, &[(name("out"), AddrSet::everything())].into())
            .unwrap();
        assert_eq!(size(&filtered), before);
    });
}

#[test]
fn a_filter_that_is_no_longer_wanted_goes_even_if_the_rest_of_a_start_fails() {
    isolated(|| {
        let mut filtered = Filtered::new(Backend::Nftables);
        filtered.install("in", allow(set("10.0.0.0/24")));
        assert_eq!(filtered.verdicts(&[ip("10.9.9.9")]), [false]);
        filtered.restart();
        // No rule may lead to a chain that has a hook.
        let obstacle =
            "nft 'add chain inet savnet deny.out { type filter hook output priority 0; }'";
        sh(Some(&filtered.bench.router), obstacle);
        let wanted = [(name("out"), allow(set("10.0.0.0/24")))].into();
        filtered.dataplane.apply(&wanted, &Touched::new()).unwrap_err();
        assert_eq!(filtered.verdicts(&[ip("10.9.9.9")]), [true]);
    });
}

#[test]
fn a_long_allowlist_gains_sources_without_its_sets_being_replaced() {
    isolated(|| {
        let mut filtered = Filtered::new(Backend::Nftables);
        let sets = |filtered: &Filtered| {
            let listing =
                sh(Some(&filtered.bench.router), "nft --terse list sets | grep 'set allow4'");
            Vec::from_iter(listing.lines().map(String::from))
        };
        let mut filter = allow(comb(1000));
        filtered.install("in", filter.clone());
        let first_sets = sets(&filtered);
        let newcomer = |n: u32| tooth(10_000 + 2 * n);
        for n in 0..200 {
            filter.permitted.insert(newcomer(n));
            filtered.install("in", filter.clone());
            if n % 50 == 0 {
                assert_eq!(sets(&filtered).starts_with(&first_sets), n < 128, "after {n}");
                let sources = [tooth(0), newcomer(0), newcomer(n), newcomer(n + 1)];
                assert_eq!(filtered.verdicts(&sources), [true, true, true, false], "after {n}");
                assert_eq!(filtered.dataplane.read_back().unwrap(), filtered.filters);
            }
        }
        filter.permitted.remove(newcomer(199));
        filtered.install("in", filter);
        assert_eq!(filtered.verdicts(&[newcomer(198), newcomer(199)]), [true, false]);
    });
}
