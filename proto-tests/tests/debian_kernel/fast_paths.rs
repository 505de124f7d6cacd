//! Packets that take another way through the kernel: out of IPsec, or through a flowtable.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::Sender;

use crate::{EDGE, eventually_reports, start};

/// A tunnel from the host to the router, for sources in 10.99.0.0/24 and 3fff:99::/32.
fn ipsec(directions: &str) -> String {
    let ends = "src 192.0.2.2 dst 192.0.2.1 proto esp";
    format!(
        "ip xfrm state add {ends} spi 1 mode tunnel flag af-unspec auth sha256 0x01 enc cipher_null ''
        for direction in {directions}; do for sources in 10.99.0.0/24 3fff:99::/32; do
            ip xfrm policy add src $sources dir $direction tmpl {ends} mode tunnel
        done; done"
    )
}

#[test]
fn what_ipsec_has_decrypted_passes_and_the_same_source_in_the_clear_does_not() {
    isolated(|| {
        let bench = Bench::build();
        sh(Some(&bench.near), &ipsec("out"));
        sh(Some(&bench.router), &ipsec("in fwd"));
        let sources: [IpAddr; 2] = ["10.99.0.9", "3fff:99::9"].map(|text| text.parse().unwrap());
        for backend in Backend::ALL {
            let mut router = start(&bench, backend, EDGE);
            for (source, number) in sources.into_iter().zip(100..) {
                let sender = Sender::new(&bench.near, "eth0", source).unwrap();
                sender.send(number, Bench::destination(source)).unwrap();
                eventually(Some(number), || bench.receiver.drain().last());
            }
            assert_eq!(dropped_by(&router), 0, "{backend:?}");
            assert_eq!(bench.verdicts(&sources, || dropped_by(&router)), [false; 2], "{backend:?}");
            router.ask(&["flush"]).unwrap();
            router.stop(Signal::SIGTERM).unwrap();
        }
    });
}

const FLOWTABLE: &str = "nft -f - <<END
table inet fast {
    flowtable flows { hook ingress priority 0; devices = { in, out }; }
    chain forward { type filter hook forward priority 0; meta l4proto udp flow add @flows; }
}
END";

#[test]
fn a_spoofed_packet_starts_no_offloaded_flow_and_the_status_tells_of_one_that_is_unchecked() {
    isolated(|| {
        for backend in [Backend::Nftables, Backend::Tc] {
            let bench = Bench::build();
            sh(Some(&bench.router), FLOWTABLE);
            let router = start(&bench, backend, EDGE);
            let spoofed = ["203.0.113.9".parse().unwrap(); 5];
            assert_eq!(bench.verdicts(&spoofed, || dropped_by(&router)), [false; 5]);

            let ends = ["192.0.2.2:7000", "198.51.100.2:7000"];
            let near = bench.near.enter(|| UdpSocket::bind(ends[0])).unwrap();
            let far = bench.far.enter(|| UdpSocket::bind(ends[1])).unwrap();
            let exchange = || {
                for (from, to, address) in [(&near, &far, ends[1]), (&far, &near, ends[0])] {
                    to.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
                    from.send_to(b"x", address).unwrap();
                    to.recv(&mut [0]).unwrap();
                }
            };
            let checked = || {
                let status = router.ask(&["show", "status"]).unwrap();
                status["interfaces"][0]["ipv4"]["checked"].as_u64().unwrap()
            };
            let checked_of_100 = || {
                let before = checked();
                for _ in 0..100 {
                    exchange();
                }
                checked() - before
            };
            if backend == Backend::Nftables {
                eventually(0, checked_of_100);
                eventually_reports(&router, "warnings", "packets arrive on in, but next to none");
            } else {
                assert_eq!([checked_of_100(), checked_of_100()], [100; 2]);
            }
        }
    });
}
