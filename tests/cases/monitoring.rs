//! The event log, metrics, the control socket and privileges.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use baywall_tests::frames::Stream;
use baywall_tests::{
    Bay, Folder, PATIENCE, Run, Terminal, assert_mentions, baywall, binary, capture, eventually,
    lab, uninterrupted,
};
use serde_json::Value;

const METRICS: &str = "127.0.0.1:9650";
const WARNING: &str = "appliance.warning";

fn events(path: &str, name: &str) -> Vec<Value> {
    let text = fs::read_to_string(path).unwrap();
    let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .filter(|line| line["event"] == name)
        .collect()
}

fn get(bay: &Bay, path: &str) -> String {
    let mut stream = bay.namespace.enter(|| TcpStream::connect(METRICS)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

fn listen(path: &str) -> impl Fn() -> String + use<> {
    let socket = UnixDatagram::bind(path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    move || {
        let mut buffer = [0; 4096];
        let length = uninterrupted(|| socket.recv(&mut buffer)).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    }
}

#[test]
fn a_denial_is_logged_once_with_its_fix_and_its_repeats_are_summed() {
    let lab = lab!();
    let bay = lab.bay();
    let (file, syslog) = (lab.folder.path("events.jsonl"), listen(&lab.folder.path("syslog")));
    let mut appliance = bay.start("log = { file = 'events.jsonl', syslog = './syslog' }");
    bay.inside.tap().send_all(&Stream::goose(7).frames(0..20));
    appliance.await_denied(&[("goose.unknown_stream", 20)]);
    assert!(syslog().starts_with("<29>baywall["));
    assert_mentions!(syslog(), "<28>", r#""event":"goose.unknown_stream""#);
    let first = events(&file, "goose.unknown_stream").remove(0);
    assert_eq!([&first["version"], &first["count"]], [1, 1]);
    assert_eq!([&first["appliance"], &first["kind"]], ["a", "denied"]);
    assert_mentions!(first["fix"].as_str().unwrap(), "01:0c:cd:01:00:07", "0x8007");

    // As logrotate does it.
    fs::rename(&file, lab.folder.path("old.jsonl")).unwrap();
    appliance.reload();
    eventually("the file is opened anew", || fs::exists(&file).unwrap());
    appliance.stop();
    let later = [
        events(&lab.folder.path("old.jsonl"), "goose.unknown_stream"),
        events(&file, "goose.unknown_stream"),
    ]
    .concat();
    assert_eq!(
        later.iter().map(|line| line["count"].as_u64().unwrap()).collect::<Vec<_>>(),
        [1, 19]
    );
}

#[test]
fn denied_frames_are_captured_within_the_size_limit() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start("log = { denied_pcap = 'denied.pcap', denied_pcap_bytes = 10_000 }");
    let frames: Vec<_> = (0..30).map(|n| Stream::goose(n).frame_of_length(1000)).collect();
    bay.inside.tap().send_all(&frames);
    appliance.await_log("01:0c:cd:01:00:1d");
    appliance.stop();
    let files = ["denied.pcap.1", "denied.pcap"].map(|name| lab.folder.path(name));
    assert!(files.iter().map(|path| fs::metadata(path).unwrap().len()).sum::<u64>() <= 10_000);
    assert_eq!(files.map(|path| capture::read(path, "")).concat(), frames[24..]);
}

#[test]
fn a_full_disk_and_stuck_clients_stop_nothing() {
    let lab = lab!();
    let bay = lab.bay();
    let trip = Stream::goose(1);
    let appliance =
        bay.start(&format!("log.file = '/dev/full'\n[metrics]\n{}", trip.rule("conf_rev = 1")));
    let _stuck = [(); 10].map(|()| bay.namespace.enter(|| TcpStream::connect(METRICS)).unwrap());
    let (inside, outside) = bay.taps();
    inside.send(&Stream::goose(2).frame(0));
    appliance.await_log("goose.unknown_stream");
    inside.cross(&outside, &trip.frames(0..5));
    assert_mentions!(get(&bay, "/metrics"), "200 OK");
    assert!(appliance.count("/unlogged") > 0);
    assert_mentions!(appliance.status_command().succeed(), "the log could not take");
    assert_eq!(appliance.log().matches("the log is losing events").count(), 1);
}

#[test]
fn promtool_accepts_the_metrics_and_the_alert_rules() {
    let lab = lab!();
    let mut bay = lab.bay();
    let trip = Stream::goose(1);
    let quiet = bay.start("");
    assert!(
        bay.namespace.enter(|| TcpStream::connect(METRICS)).is_err(),
        "metrics are off by default"
    );
    quiet.stop();

    bay.peers.push((r#"a "quoted" peer"#.into(), lab.key("peer.key")));
    let appliance = bay.spawn(&format!("[metrics]\n{}", trip.rule("conf_rev = 1")), &[]);
    appliance.await_log("appliance.started");
    let (inside, outside) = bay.taps();
    inside.send(&Stream::goose(2).frame(0));
    inside.cross(&outside, &trip.frames(0..3));
    assert_mentions!(get(&bay, "/"), "404");
    let reply = get(&bay, "/metrics");
    let page = reply.split_once("\r\n\r\n").unwrap().1;
    assert_mentions!(
        page,
        "baywall_frames_total{class=\"goose\",verdict=\"allowed\"} 3\n",
        "baywall_denied_total{reason=\"goose.unknown_stream\"} 1\n",
        "baywall_latency_seconds_bucket{class=\"goose\",le=\"+Inf\"} 3\n",
        r#"baywall_peer_ready{peer="a \"quoted\" peer"} 0"#,
    );
    let file = lab.folder.write("metrics.txt", page);
    let promtool = std::env::var("BAYWALL_PROMTOOL").unwrap_or("promtool".into());
    Command::new("sh").args(["-c", r#""$0" check metrics < "$1""#, &promtool, &file]).succeed();

    let rules = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/alerts.yml");
    Command::new(promtool).args(["check", "rules", rules]).succeed();
    let text = fs::read_to_string(rules).unwrap();
    for name in text
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("baywall_"))
    {
        assert_mentions!(page, &format!("# TYPE {name} "));
    }
}

#[test]
fn after_set_up_each_thread_keeps_only_the_capability_that_it_needs() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start("");
    eventually("the capabilities are dropped", || {
        appliance.threads("CapPrm").iter().all(|(id, name, set)| {
            const NET_ADMIN: u64 = 1 << 12;
            const SYS_NICE: u64 = 1 << 23;
            let kept = match name.as_str() {
                "worker 0" => SYS_NICE,
                _ if *id as u32 == appliance.process.id() => NET_ADMIN,
                _ => 0,
            };
            u64::from_str_radix(set, 16) == Ok(kept)
        })
    });
    assert!(appliance.threads("CapPrm").len() >= 4);
}

#[test]
fn the_control_socket_is_for_root_and_the_named_group() {
    let lab = lab!();
    let bay = lab.bay();
    // The checkout may be closed to other users.
    let copy = lab.folder.path("baywall");
    fs::copy(binary(), &copy).unwrap();
    fs::set_permissions(lab.folder.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    let ask_as = |group: &str| {
        let mut status = bay.command("setpriv");
        status
            .args([
                "--reuid=nobody",
                "--clear-groups",
                "--regid",
                group,
                &copy,
                "status",
                &lab.folder.path("a.toml"),
            ])
            .finish()
    };
    let closed = bay.start("");
    assert_mentions!(ask_as("daemon").exited(1).stderr, "only root");
    closed.stop();
    let _open = bay.start("control.group = 'daemon'");
    ask_as("daemon").exited(0);
    ask_as("nogroup").exited(1);
}

#[test]
fn it_runs_on_the_units_capabilities_and_tells_systemd_that_it_lives() {
    let lab = lab!();
    let bay = lab.bay();
    let unit = include_str!("../../packaging/baywall@.service");
    let set = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let set = set.to_lowercase().replace("cap_", "+").replace(' ', ",");
    let (socket, policy) =
        (lab.folder.path("notify"), bay.write_policy("control.group = 'daemon'"));
    let said = listen(&socket);
    let mut run = bay.command("setpriv");
    run.env("NOTIFY_SOCKET", socket).arg(format!("--bounding-set=-all,{set}")).arg(binary());
    let mut appliance = run.args(["run", &policy]).start();
    assert_eq!([said(), said(), said()], ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
    assert!(!appliance.log().contains("warning"), "{}", appliance.log());
    appliance.signal(libc::SIGTERM);
    appliance.wait().exited(0);
}

#[test]
fn watch_reports_again_and_again() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start("");
    let mut watch = appliance.status_command().args(["--watch", "--json"]).start();
    let mut frames = || serde_json::from_str::<Value>(&watch.line()).unwrap()["frames"].take();
    assert_eq!(frames(), 0);
    bay.inside.tap().send(&Stream::goose(1).frame(0));
    eventually("the frame is counted", || frames() == 1);
}

#[test]
fn watch_redraws_a_terminal_and_outlives_a_restart() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start("");
    let terminal = Terminal::start(appliance.status_command().arg("--watch"));
    terminal.await_shown("\x1b[H\x1b[2JNo frame was timed");
    bay.inside.tap().send(&Stream::goose(1).frame(0));
    terminal.await_shown("goose.unknown_stream");
    appliance.stop();
    terminal.await_shown("no appliance named \"a\" is running");
    let _successor = bay.start("mode = 'monitor'");
    terminal.await_shown("mode monitor");
}

#[test]
fn a_log_file_that_a_reload_cannot_open_holds_up_no_other_output() {
    let lab = lab!();
    let bay = lab.bay();
    let mut appliance = bay.start("log = { file = 'events.jsonl', denied_pcap = 'denied.pcap' }");
    bay.write_policy("log.file = 'nowhere/events.jsonl'");
    appliance.reload();
    appliance.await_log("cannot write to");
    bay.inside.tap().send(&Stream::goose(1).frame(0));
    appliance.await_log("goose.unknown_stream");
    assert_eq!(events(&lab.folder.path("events.jsonl"), "goose.unknown_stream").len(), 1);
    assert_eq!(capture::read(lab.folder.path("denied.pcap"), "").len(), 0);
}

#[test]
fn a_warning_is_logged_once_and_its_repeats_are_summed() {
    let lab = lab!();
    let bay = lab.bay();
    let file = lab.folder.path("events.jsonl");
    let mut appliance = bay.start("log.file = 'events.jsonl'");
    bay.write_policy("log.file = 'nowhere/events.jsonl'");
    (0..5).for_each(|_| appliance.reload());
    let counts = |name: &str| -> Vec<u64> {
        let lines = events(&file, name).into_iter();
        let ours = lines.filter(|line| name != WARNING || line.to_string().contains("nowhere"));
        ours.map(|line| line["count"].as_u64().unwrap()).collect()
    };
    appliance.stop();
    let warnings = counts(WARNING);
    assert_eq!((warnings[0], warnings.iter().sum()), (1, 5));
    assert!(warnings.len() < 5, "{warnings:?}");
    assert_eq!(counts("policy.reloaded"), [1; 5], "a change of state is never merged");
}

#[test]
fn man_pages_and_completions_cover_the_commands() {
    let folder = Folder::new();
    baywall(&["manual", &folder.path("")]).succeed();
    assert_mentions!(
        fs::read_to_string(folder.path("baywall.1")).unwrap(),
        ".TH baywall",
        "replay"
    );
    assert_mentions!(fs::read_to_string(folder.path("baywall-run.1")).unwrap(), "force");
    let script = folder.write("completions", baywall(&["completions", "bash"]).succeed());
    let complete = "source \"$0\"; COMP_WORDS=(baywall rep); COMP_CWORD=1; _baywall baywall rep baywall; echo $COMPREPLY";
    assert_eq!(Command::new("bash").args(["-c", complete, &script]).succeed().trim(), "replay");
}
