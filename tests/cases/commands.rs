//! `check`, `keygen`, and the exit statuses that scripts rely on. None of this needs root.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use baywall_tests::frames::Stream;
use baywall_tests::{Folder, Run, assert_mentions, baywall};

#[test]
fn bad_usage_is_status_2_and_help_is_status_0() {
    for usage in [&[][..], &["fly"], &["run"], &["replay", "x.pcap", "--no-such-flag"]] {
        let refusal = baywall(usage).finish().exited(2);
        assert_eq!(refusal.stdout, "");
        assert_mentions!(refusal.stderr, "Usage");
    }
    let help = baywall(&["--help"]).succeed();
    assert_mentions!(help, "run", "status", "check", "keygen", "replay", "bench", "demo");
}

#[test]
fn a_missing_file_is_named_with_status_2() {
    let folder = Folder::new();
    let missing = folder.path("absent.file");
    for command in ["check", "run", "status", "replay"] {
        let refusal = baywall(&[command, &missing]).finish().exited(2);
        assert_eq!(refusal.stdout, "");
        assert_mentions!(refusal.stderr, "absent.file");
    }
}

#[test]
fn check_says_what_a_policy_allows() {
    let folder = Folder::new();
    let rule = Stream::goose(3).rule("from = 'inside'");
    let policy = folder.write("bay.toml", format!("version = 1\n{rule}"));
    let summary = baywall(&["check", &policy]).succeed();
    assert_mentions!(summary, "GOOSE", "01:0c:cd:01:00:03", "0x8003", "inside");
}

#[test]
fn check_names_the_file_the_line_and_the_fix() {
    let folder = Folder::new();
    let policy = folder.write("bay.toml", "version = 1\n\n[traffic]\nothers = 'allow'\n");
    let refusal = baywall(&["check", &policy]).finish().exited(2);
    assert_eq!(refusal.stdout, "");
    assert_mentions!(refusal.stderr, "bay.toml:4", "others", "fix", "`other`");
}

#[test]
fn keygen_writes_a_fresh_private_key_and_never_overwrites() {
    let folder = Folder::new();
    let paths = ["one.key", "two.key"].map(|name| folder.path(name));
    let keys = paths.each_ref().map(|path| {
        baywall(&["keygen", path]).succeed();
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        fs::read(path).unwrap()
    });
    assert_ne!(keys[0], keys[1]);

    assert_mentions!(baywall(&["keygen", &paths[0]]).finish().exited(2).stderr, "one.key");
    assert_eq!(fs::read(&paths[0]).unwrap(), keys[0]);
}

#[test]
fn status_of_an_appliance_that_is_not_running_is_status_1() {
    let folder = Folder::new();
    let policy = folder.write("bay.toml", "version = 1\nname = 'bay7'\n");
    let mut status = baywall(&["status", &policy, "--json"]);
    let refusal = status.env("BAYWALL_RUN_DIR", folder.path("")).finish().exited(1);
    assert_eq!(refusal.stdout, "");
    assert_mentions!(refusal.stderr, "bay7");
}
