//! `baywall status`: its shape, readiness and latencies, and the folder that it trusts.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown, lchown, symlink};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;
use std::time::Duration;

use baywall_tests::frames::{self, Stream};
use baywall_tests::{Folder, Run, assert_mentions, baywall, binary, eventually, lab};
use serde_json::{Value, json};

/// A policy that needs no root. Its ttys need not exist.
const SERIAL: &str = "version = 1\nname = 'bay7'\n[[peer]]\nname = 'b'\nkey_file = 'key'\n\
    [[serial]]\nname = 'dam'\nplain = 'p'\nsecured = 's'\nline = '9600 8N1'\nprotocol = 'dnp3'\n";

/// Checks that one class of a report has timed `count` frames, and that its percentiles rise.
#[track_caller]
pub fn assert_timed(class: &Value, count: u64) {
    assert_eq!(class["timed"], count, "{class}");
    let latency =
        ["p50", "p99", "p999", "max"].map(|key| class["latency_us"][key].as_f64().unwrap());
    assert!(latency[0] > 0.0 && latency.is_sorted(), "{class}");
}

#[test]
fn an_idle_appliance_reports_every_class_and_no_drops() {
    let lab = lab!();
    let bay = lab.bay();
    let status = bay.start("").status();
    assert_eq!((&status["frames"], &status["denied"]), (&json!(0), &json!({})));
    assert_eq!(status["timing"], "xdp_to_transmit");
    assert_eq!(status["budget_us"], 4000.0);
    for class in ["goose", "sv", "mms", "dnp3", "ptp", "arp", "other"] {
        for key in ["frames", "allowed", "denied", "over_budget"] {
            assert_eq!(status["classes"][class][key], 0, "{key} of {class}");
        }
    }
}

#[test]
fn frames_that_stay_in_the_kernel_are_timed_too() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start("budget = '0.001us'");
    let (inside, outside) = bay.taps();
    inside.cross(&outside, &vec![frames::ptp(frames::PTP_PRIMARY); 50]);
    inside.send(&Stream::goose(1).frame(0));
    appliance.await_count("/frames", 51);
    assert_timed(&appliance.status()["classes"]["ptp"], 50);
    assert_eq!(appliance.count("/classes/ptp/over_budget"), 50);
    let text = appliance.status_command().succeed();
    assert_mentions!(text, "XDP receive to transmit", "ptp", "p99.9", "goose.unknown_stream");
}

#[test]
fn waiting_in_the_ring_counts_against_the_budget() {
    const STALL: Duration = Duration::from_millis(50);
    for xdp in ["native", "generic"] {
        let lab = lab!();
        let pair = lab.pair();
        let trip = Stream::goose(1);
        let rules = format!("ports.xdp = '{xdp}'\n{}", trip.rule("protect = 'gmac'"));
        let [mut sender, receiver] = pair.start_each(&rules, &format!("budget = '1h'\n{rules}"));
        let (a, b) = pair.taps();

        sender.freeze();
        a.send_all(&trip.frames(0..10));
        // Native XDP runs a moment after the send, and the stall must begin later than that.
        a.cross(&pair.a.outside.tap(), &[frames::ptp(frames::PTP_PRIMARY)]);
        thread::sleep(STALL);
        sender.signal(libc::SIGCONT);
        b.keeping(|frame| frames::ethertype(frame) == Some(frames::GOOSE))
            .expect(&trip.frames(0..10));

        sender.await_count("/classes/goose/over_budget", 10);
        let goose = sender.status()["classes"]["goose"].take();
        assert_timed(&goose, 10);
        assert!(
            goose["latency_us"]["p50"].as_f64().unwrap() >= STALL.as_micros() as f64,
            "{goose}"
        );
        receiver.await_count("/classes/goose/timed", 10);
        assert_eq!(receiver.count("/classes/goose/over_budget"), 0);
    }
}

#[test]
fn an_appliance_is_ready_only_once_its_peer_has_agreed_keys() {
    let lab = lab!();
    let pair = lab.pair();
    let rule = Stream::goose(1).rule("protect = 'gmac'");
    let mut first = pair.a.spawn(&rule, &[]);
    eventually("it answers", || first.status_command().finish().code == Some(0));
    assert_eq!(first.status()["ready"], false);
    let _second = pair.b.start(&rule);
    first.await_ready();
}

#[test]
fn no_key_reaches_the_log_or_the_status() {
    let lab = lab!();
    let pair = lab.pair();
    let [appliance, _peer] = pair.start(&Stream::goose(1).rule("protect = 'gcm'"));
    let key_file = std::fs::read_to_string(&pair.a.peers[0].1).unwrap();
    let key =
        key_file.split(|c: char| !c.is_ascii_hexdigit()).find(|word| word.len() == 64).unwrap();
    let said = appliance.status().to_string() + &appliance.stop().stderr;
    assert!(!said.to_lowercase().contains(&key[..16].to_lowercase()));
}

#[test]
fn a_run_folder_that_others_can_write_is_refused() {
    let folder = Folder::new();
    baywall(&["keygen", &folder.path("key")]).succeed();
    let (policy, run) = (folder.write("bay.toml", SERIAL), folder.path("run"));
    fs::create_dir(&run).unwrap();
    for mode in [0o775, 0o757, 0o1777] {
        fs::set_permissions(&run, Permissions::from_mode(mode)).unwrap();
        for command in ["status", "run"] {
            let refusal = baywall(&[command, &policy]).env("BAYWALL_RUN_DIR", &run).finish();
            assert_ne!(refusal.code, Some(0));
            assert_mentions!(refusal.stderr, "can write to", &run);
        }
    }
}

#[test]
fn a_run_folder_or_link_that_another_user_made_first_is_refused() {
    const USER: u32 = 65534;
    const OTHER: u32 = 65533;
    let lab = lab!();
    let folder = &lab.folder;
    // The checkout may be closed to other users.
    let copy = folder.path("baywall");
    Command::new("cp").arg(binary()).arg(&copy).succeed();
    baywall(&["keygen", &folder.path("key")]).succeed();
    chown(folder.path("key"), Some(USER), None).unwrap();
    // An appliance of the machine's own would be asked too, if it had the same name.
    let policy = folder.write("bay.toml", SERIAL.replace("bay7", "folder-test"));
    let as_user = |command: &str| {
        let mut baywall = Command::new(&copy);
        baywall.args([command, &policy]).env_clear().env("TMPDIR", folder.path(""));
        baywall.uid(USER).gid(USER);
        baywall
    };
    let (run, real) = (folder.path(&format!("baywall-{USER}")), folder.path("real"));
    fs::create_dir(&real).unwrap();
    let socket = format!("{real}/folder-test.sock");
    let impostor = UnixListener::bind(&socket).unwrap();
    impostor.set_nonblocking(true).unwrap();
    for (path, mode) in [(&folder.path(""), 0o755), (&real, 0o755), (&socket, 0o666)] {
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }
    let is_refused = || {
        for command in ["status", "run"] {
            let refusal = as_user(command).finish();
            assert_ne!(refusal.code, Some(0));
            assert_mentions!(refusal.stderr, "belongs to another user", &run);
        }
        assert!(impostor.accept().is_err(), "it was asked");
    };

    symlink(&real, &run).unwrap();
    for (link_owner, folder_owner) in [(OTHER, USER), (USER, OTHER)] {
        lchown(&run, Some(link_owner), None).unwrap();
        chown(&real, Some(folder_owner), None).unwrap();
        is_refused();
    }
    fs::remove_file(&run).unwrap();
    fs::rename(&real, &run).unwrap();
    is_refused();

    chown(&run, Some(USER), None).unwrap();
    let _appliance = as_user("run").start();
    eventually("it answers", || as_user("status").finish().code == Some(0));
}
