//! `baywall demo`.

use std::fs;
use std::process::Command;
use std::time::Duration;

use baywall_tests::{Lab, Process, Run, assert_mentions, baywall, eventually, lab};

/// Starts the demo with the lab's empty folder for its temporary files.
fn start(lab: &Lab) -> Process {
    baywall(&["demo"]).env("TMPDIR", lab.folder.path("")).start()
}

fn namespaces(demo: &Process) -> Vec<String> {
    let listing = Command::new("ip").args(["netns", "list"]).succeed();
    let prefix = format!("baywall-{}-", demo.id());
    listing.split_whitespace().filter(|name| name.starts_with(&prefix)).map(str::to_owned).collect()
}

/// Waits until both appliances are up, and returns their process ids.
fn await_appliances(demo: &Process) -> Vec<String> {
    let mut appliances = Vec::new();
    eventually("the demo runs two appliances", || {
        let pids = |name| Command::new("ip").args(["netns", "pids"]).arg(name).finish().stdout;
        let pids: String = namespaces(demo).into_iter().map(pids).collect();
        let is_appliance = |pid: &&str| {
            fs::read_to_string(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|it| it.contains("\0run\0"))
        };
        appliances = pids.lines().filter(is_appliance).map(str::to_owned).collect();
        appliances.len() >= 2
    });
    appliances
}

#[track_caller]
fn assert_cleaned_up(lab: &Lab, demo: &Process, appliances: &[String]) {
    assert_eq!(namespaces(demo), [""; 0]);
    assert_eq!(fs::read_dir(lab.folder.path("")).unwrap().count(), 0, "files are left");
    for pid in appliances {
        assert!(!fs::exists(format!("/proc/{pid}")).unwrap(), "process {pid} is left");
    }
}

#[test]
fn the_demo_plays_its_scenes_and_cleans_up() {
    let lab = lab!();
    let mut demo = start(&lab);
    let appliances = await_appliances(&demo);
    // It checks each of its scenes, and exits with 1 if one goes wrong.
    let story = demo.wait_up_to(Duration::from_secs(300)).exited(0).stdout.to_lowercase();
    assert_mentions!(story, "trip", "storm", "forged", "p99.9", "4 ms");
    assert_cleaned_up(&lab, &demo, &appliances);
}

#[test]
fn the_demo_cleans_up_when_interrupted() {
    let lab = lab!();
    let mut demo = start(&lab);
    let appliances = await_appliances(&demo);
    demo.signal(libc::SIGINT);
    assert_ne!(demo.wait().code, Some(0), "it was cut short");
    assert_cleaned_up(&lab, &demo, &appliances);
}
