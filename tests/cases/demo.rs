//! `baywall demo`: that it plays, and that it leaves nothing behind however it ends.

use std::fs;
use std::process::Command;
use std::time::Duration;

use baywall_tests::{Lab, Process, Run, assert_mentions, baywall, binary, lab};

#[test]
fn every_scene_plays_outside_the_checkout() {
    let lab = lab!();
    let mut demo = start(&lab, &mut baywall(&["demo"]));
    let finished = demo.wait_up_to(Duration::from_secs(300)).exited(0);
    let story = finished.stdout;
    assert_mentions!(
        story,
        "byte for byte",
        "goose.rate_limit",
        "link.replayed",
        "4 ms",
        "reloads"
    );
    assert_mentions!(story, "not authorised", "DNPsec", "auth.replay", "serial.bad_tag");
    assert_nothing_is_left(&lab, &demo);
}

#[test]
fn a_signal_ends_it_cleanly() {
    for (signal, moment) in [(libc::SIGINT, "   ok"), (libc::SIGTERM, "Two baywall")] {
        let lab = lab!();
        let mut demo = start(&lab, &mut baywall(&["demo"]));
        while !demo.line().starts_with(moment) {}
        demo.signal(signal);
        assert_mentions!(demo.wait().exited(1).stderr, "interrupted");
        assert_nothing_is_left(&lab, &demo);
    }
}

#[test]
fn a_failure_is_explained_and_cleaned_up() {
    let lab = lab!();
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set", "-net_raw", "--inh-caps", "-net_raw"]);
    let mut demo = start(&lab, command.arg(binary()).arg("demo"));
    assert_mentions!(demo.wait().exited(1).stderr, "scene 1 failed");
    assert_nothing_is_left(&lab, &demo);

    let mut demo = start(&lab, baywall(&["demo"]).env("PATH", lab.folder.path("nowhere")));
    assert_mentions!(demo.wait().exited(1).stderr, "iproute2");
    assert_nothing_is_left(&lab, &demo);
}

#[test]
fn without_root_it_says_so() {
    let _lab = lab!();
    let mut command = Command::new("setpriv");
    command.args(["--reuid", "65534", "./baywall", "demo"]);
    let finished = command.current_dir(binary().parent().unwrap()).finish().exited(2);
    assert_mentions!(finished.stderr, "needs root");
}

fn start(lab: &Lab, command: &mut Command) -> Process {
    command.current_dir("/").env("TMPDIR", lab.folder.path("")).start()
}

fn assert_nothing_is_left(lab: &Lab, demo: &Process) {
    let prefix = format!("baywall-{}-", demo.id());
    let entries = |folder: &str| fs::read_dir(folder).into_iter().flatten().flatten();
    for entry in entries("/run/netns").chain(entries(&lab.folder.path(""))) {
        assert!(!entry.file_name().to_string_lossy().starts_with(&prefix), "{entry:?} is left");
    }
    for process in entries("/proc") {
        let line = fs::read(process.path().join("cmdline")).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&line).contains(&prefix), "{process:?} still runs");
    }
}
