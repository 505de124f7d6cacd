//! Reloading, watching, running without root, and installing.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_codec::{ErrorCode, Message};
use savnet_lab::{Process, Router};
use serde_json::{Value, json};

use crate::commands::{EDGE, FAST, passes, tables};
use crate::sessions::{connect, expect_table, passive, peer_of, spa_update};

fn get(path: &str) -> (String, String) {
    let mut stream = TcpStream::connect("127.0.0.1:9179").unwrap();
    let mut response = String::new();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: router\r\n\r\n")
        .and_then(|()| stream.read_to_string(&mut response))
        .unwrap();
    (response[9..12].into(), response.split_once("\r\n\r\n").unwrap().1.into())
}

#[test]
fn a_reload_applies_only_the_difference_and_a_bad_file_changes_nothing() {
    isolated(|| {
        let third = "[[peer]]\naddress = \"127.0.0.3\"\npassive = true\n";
        let mut router = passive(third);
        let mut kept = connect().establish(2, ScriptedPeer::SAVNET);
        let mut removed =
            ScriptedPeer::connect("127.0.0.3", "127.0.0.1:1790").establish(3, ScriptedPeer::SAVNET);
        removed.send(&spa_update(1));
        eventually(2, || spas_of(&router).len());
        expect_table(&mut kept);

        edit(&router, third, "");
        edit(&router, "\"198.51.100.0/24\"", "\"198.51.100.0/24\", \"203.0.113.0/24\"");
        router.process().unwrap().signal(Signal::SIGHUP).unwrap();
        assert!(
            matches!(kept.receive(), Some(Message::Update(update)) if update.announced[0].len() == 1)
        );
        let last = std::iter::from_fn(|| removed.receive()).last();
        assert!(matches!(
            last,
            Some(Message::Notification(notification)) if notification.code == ErrorCode::DECONFIGURED
        ));

        for (from, to, reason) in [
            ("passive", "pasive", "did you mean `passive`?"),
            ("asn = 64500", "asn = 64501", "takes a restart"),
        ] {
            edit(&router, from, to);
            assert!(router.ask(&["reload"]).unwrap_err().to_string().contains(reason));
            assert!(
                router.ask(&["show", "status"]).unwrap()["problems"].to_string().contains(reason)
            );
            edit(&router, to, from);
        }
        assert_eq!(spas_of(&router), ["198.51.100.0/24", "203.0.113.0/24"]);
        assert_eq!(
            json!([peer_of(&router)["state"], peer_of(&router)["times_established"]]),
            json!(["established", 1])
        );
    });
}

#[test]
fn from_init_to_counting_to_dropping_and_back_out() {
    isolated(|| {
        let bench = Bench::build();
        sh(Some(&bench.router), "ip route add default via 198.51.100.2");
        let draft = sh(Some(&bench.router), &format!("{} init", savnet().display()));
        let mut router =
            Router::with_config(&savnet(), &format!("{draft}{FAST}"), Some(bench.router.clone()))
                .unwrap();
        router.start().unwrap();
        assert_eq!(
            [rules_of(&router, "in")["list"].take(), rules_of(&router, "out")["list"].take()],
            ["allow", "block"]
        );

        assert!(
            ["10.0.0.1", "10.0.0.2", "10.0.0.2", "192.0.2.9"]
                .iter()
                .all(|source| passes(&bench, &router, source))
        );
        let drops = router.ask(&["show", "drops"]).unwrap()["interfaces"][0].take();
        assert_eq!(
            drops["top_sources"],
            json!([{"address": "10.0.0.2", "samples": 2}, {"address": "10.0.0.1", "samples": 1}])
        );
        assert_eq!(drops["ipv4"], json!({"checked": 4, "denied": 3, "dropped": 0}));
        assert_eq!(router.ask(&["explain", "in", "10.0.0.2"]).unwrap()["verdict"], "deny");

        edit(&router, "name = \"in\"", "name = \"in\"\nprefixes = [\"10.0.0.2\"]");
        edit(&router, "action = \"count\"", "action = \"drop\"");
        router.ask(&["reload"]).unwrap();
        assert!(!passes(&bench, &router, "10.0.0.1") && passes(&bench, &router, "10.0.0.2"));

        router.ask(&["flush"]).unwrap();
        sh(Some(&bench.router), "ip route add 10.7.0.0/24 via 192.0.2.2");
        eventually(true, || prefixes_of(&router, "in").contains(&"10.7.0.0/24".into()));
        assert_eq!(
            (tables(&bench), rules_of(&router, "in")["enforced"].take()),
            (String::new(), json!(false))
        );
        router.ask(&["reload"]).unwrap();
        assert!(!passes(&bench, &router, "10.0.0.1") && passes(&bench, &router, "10.7.0.1"));
    });
}

#[test]
fn metrics_are_documented_and_escaped_and_count_a_restore() {
    isolated(|| {
        let odd =
            "[[interface]]\nname = 'a\"}\\b'\n[[peer]]\naddress = \"127.0.0.2\"\npassive = true\n";
        let roas = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&roas, "ASN,IP Prefix,Max Length\nAS64505,10.0.0.0/8,8\n").unwrap();
        let feed = format!("[rpki]\nfiles = [{:?}]\n", roas.path());
        let mut router =
            daemon(None, &format!("{FAST}{odd}{feed}[metrics]\nlisten = \"127.0.0.1:9179\""));
        assert_eq!((get("/health").0, get("/").0), ("503".into(), "404".into()));
        let mut peer = connect().establish(2, ScriptedPeer::SAVNET);
        peer.send(&update(&[(0x80, 15, "0001 fb 0200")]));
        peer.end_of_rib(251);
        eventually(("200".to_owned(), "ok\n".to_owned()), || get("/health"));

        sh(None, "nft flush ruleset");
        eventually(true, || get("/metrics").1.contains("savnet_dataplane_restores_total 1\n"));
        assert!(router.process().unwrap().log().contains("restoring them"));
        let metrics = get("/metrics").1;
        assert!(
            metrics.contains(r#"savnet_packets_denied_total{interface="a\"}\\b",family="ipv4"} 0"#),
            "{metrics}"
        );

        let names = |text: &str| -> std::collections::BTreeSet<String> {
            let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            words.filter(|word| word.starts_with("savnet_")).map(String::from).collect()
        };
        let served = names(
            &metrics.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n"),
        );
        let named_in = |file| names(&std::fs::read_to_string(example(file)).unwrap());
        assert_eq!(named_in("../docs/monitoring.md"), served);
        assert!(
            named_in("monitoring/alerts.yml").is_subset(&served)
                && named_in("monitoring/dashboard.json").is_subset(&served)
        );
    });
}

#[test]
fn it_runs_as_an_ordinary_user_tells_systemd_and_keeps_its_secret() {
    if !has_root("changing to another user") {
        return;
    }
    isolated(|| {
        let bench = Bench::build();
        let directory = tempfile::tempdir().unwrap();
        let file = |name: &str| directory.path().join(name);
        let open_to_all =
            |path: &Path| std::fs::set_permissions(path, PermissionsExt::from_mode(0o777)).unwrap();
        let peer = "[[peer]]\naddress = \"192.0.2.2\"\npassword_file = \"key\"\nttl_security = 1\n";
        std::fs::write(
            file("savnet.toml"),
            format!("asn = 1\nrouter_id = \"1.1.1.1\"\n{FAST}startup_wait = 0\n{EDGE}{peer}"),
        )
        .unwrap();
        std::fs::write(file("key"), "hunter2\n").unwrap();
        std::fs::copy(savnet(), file("savnet")).unwrap();
        let systemd = UnixDatagram::bind(file("notify")).unwrap();
        open_to_all(directory.path());
        open_to_all(&file("notify"));
        let router =
            Router::new(&savnet(), &file("savnet.toml"), Some(bench.router.clone())).unwrap();
        open_to_all(router.control_socket().parent().unwrap());

        let as_user = |id: &str, capabilities: &str, arguments: &[&str]| {
            let mut command = bench.router.command("setpriv");
            command.args([
                "--reuid",
                id,
                "--regid",
                id,
                "--clear-groups",
                "--inh-caps",
                capabilities,
                "--ambient-caps",
                capabilities,
            ]);
            command
                .arg(file("savnet"))
                .args(router.command(arguments).get_args())
                .env("NOTIFY_SOCKET", file("notify"));
            command
        };
        let run = as_user(
            "65534",
            "+net_admin",
            &["run", "--log-format", "json", "--log-level", "debug"],
        );
        let mut daemon = Process::spawn(run, &file("log")).unwrap();
        systemd.set_nonblocking(true).unwrap();
        let mut news = [0; 7];
        eventually(true, || {
            daemon.ensure_running().map(|()| systemd.recv(&mut news).is_ok()).unwrap()
        });
        assert_eq!(&news, b"READY=1");
        eventually(false, || passes(&bench, &router, "10.0.0.1"));

        let stranger = as_user("65533", "-all", &["show", "status"]).output().unwrap();
        assert!(
            String::from_utf8_lossy(&stranger.stderr).contains("only the daemon's user and group")
        );
        let reports = ["status", "peers"]
            .map(|topic| router.ask(&["show", topic]).unwrap().to_string())
            .concat();
        assert!(!reports.contains("hunter2") && !daemon.log().contains("hunter2"));
        for line in daemon.log().lines() {
            assert!(serde_json::from_str::<Value>(line).unwrap()["message"].is_string());
        }
    });
}

#[test]
fn the_package_runs_the_lab_and_the_daemon_outside_the_checkout() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        let here = directory.path().display();
        let build = example("../pkg/build-deb");
        let unpack = format!(
            "dpkg-deb -x $({} {} {here}) {here}; cd {here}",
            build.display(),
            savnet().display()
        );
        let files = "ls usr/share/man/man1/savnet-show.1.gz usr/share/bash-completion/completions/savnet lib/systemd/system/savnet.service";
        assert!(
            sh(None, &format!("{unpack}; {files}; usr/bin/savnet lab figure-1"))
                .contains("0 of 44")
        );

        // The commented configuration is valid as it stands, and with each example in it uncommented.
        let config = directory.path().join("etc/savnet/savnet.toml");
        let mut router =
            Router::new(&directory.path().join("usr/bin/savnet"), &config, None).unwrap();
        router.start().unwrap();
        sh(None, &format!("sed -i 's/^#\\([a-z[]\\)/\\1/' {}", config.display()));
        router.ask(&["reload"]).unwrap();
        assert_eq!(
            router.ask(&["show", "rules"]).unwrap()["interfaces"].as_array().unwrap().len(),
            4
        );
    });
}
