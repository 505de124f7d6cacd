//! What is particular to nftables.

use super::*;

shared_tests!(Backend::Nftables);

#[test]
fn a_list_larger_than_the_socket_buffer_installs_whole_without_root() {
    isolated_without_privilege(|| {
        let mut it = Filtered::new(Backend::Nftables);
        it.install("in", allow(comb(60_000)));
        assert_eq!(it.restart(), it.filters);
        assert_eq!(it.verdicts(&[tooth(119_998), tooth(119_999)]), [true, false]);
    });
}

#[test]
fn outside_changes_are_noticed_and_mended_and_other_tables_are_left_alone() {
    isolated(|| {
        let mut it = Filtered::new(Backend::Nftables);
        let (router, directory) = (it.bench.router.clone(), tempfile::tempdir().unwrap());
        let nft = |script: &str| {
            sh(Some(&router), &format!("cd {}; {script}", directory.path().display()))
        };
        let mut old = allow(comb(2500));
        (old.settings.urpf, old.settings.action) =
            (Urpf::Loose, Action::RateLimit(9.try_into().unwrap()));
        old.settings.bridge_addresses = vec![[2; 6]];
        it.install("in", old.clone());
        it.install("we;ird{$é", old.clone());
        nft("nft list table inet savnet > old.nft");
        it.install("quo\"te", old);
        it.install("in", allow(set("10.0.0.1/32")));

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
            assert!(it.dataplane.was_disturbed().unwrap(), "{damage}");
            it.dataplane.apply(&it.filters, &Touched::new()).unwrap();
            assert_eq!(it.verdicts(&[tooth(0), tooth(1)]), [false, true], "{damage}");
            nft("nft add rule inet other theirs counter");
            assert!(!it.dataplane.was_disturbed().unwrap(), "{damage}");
        }
        it.dataplane.flush().unwrap();
        assert_eq!(nft("nft list tables"), "table inet other\n");
    });
}

#[test]
fn replaced_and_removed_filters_leave_nothing_behind() {
    isolated(|| {
        let mut it = Filtered::new(Backend::Nftables);
        let size = |it: &Filtered| {
            sh(Some(&it.bench.router), "nft list table inet savnet").lines().count()
        };
        it.install("in", allow(set("10.0.0.0/24")));
        let before = size(&it);
        it.install("in", allow(comb(5000)));
        it.install("out", allow(comb(5000)));
        it.install("in", allow(set("10.0.1.0/24")));
        it.filters.remove(&name("out"));
        it.dataplane.apply(&it.filters, &[(name("out"), AddrSet::everything())].into()).unwrap();
        assert_eq!(size(&it), before);
    });
}

#[test]
fn a_filter_that_is_no_longer_wanted_goes_even_if_the_rest_of_a_start_fails() {
    isolated(|| {
        let mut it = Filtered::new(Backend::Nftables);
        it.install("in", allow(set("10.0.0.0/24")));
        assert_eq!(it.verdicts(&[ip("10.9.9.9")]), [false]);
        it.restart();
        // No rule may lead to a chain that has a hook.
        let obstacle =
            "nft 'add chain inet savnet deny.out { type filter hook output priority 0; }'";
        sh(Some(&it.bench.router), obstacle);
        let wanted = [(name("out"), allow(set("10.0.0.0/24")))].into();
        it.dataplane.apply(&wanted, &Touched::new()).unwrap_err();
        assert_eq!(it.verdicts(&[ip("10.9.9.9")]), [true]);
    });
}

#[test]
fn a_long_allowlist_gains_sources_without_its_sets_being_replaced() {
    isolated(|| {
        let mut it = Filtered::new(Backend::Nftables);
        let sets = |it: &Filtered| {
            let listing = sh(Some(&it.bench.router), "nft --terse list sets | grep 'set allow4'");
            Vec::from_iter(listing.lines().map(String::from))
        };
        let mut filter = allow(comb(1000));
        it.install("in", filter.clone());
        let first_sets = sets(&it);
        let newcomer = |n: u32| tooth(10_000 + 2 * n);
        for n in 0..200 {
            filter.permitted.insert(newcomer(n));
            it.install("in", filter.clone());
            if n % 50 == 0 {
                assert_eq!(sets(&it).starts_with(&first_sets), n < 128, "after {n}");
                let sources = [tooth(0), newcomer(0), newcomer(n), newcomer(n + 1)];
                assert_eq!(it.verdicts(&sources), [true, true, true, false], "after {n}");
                assert_eq!(it.dataplane.read_back().unwrap(), it.filters);
            }
        }
        filter.permitted.remove(newcomer(199));
        it.install("in", filter);
        assert_eq!(it.verdicts(&[newcomer(198), newcomer(199)]), [true, false]);
    });
}
