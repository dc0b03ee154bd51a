//! `baywall check`, as a user runs it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use baywall_tests::{Finished, Run, assert_mentions, baywall};

const TRIP: &str = "[[goose]]\nname = 'trip'\ndestination = '01-0C-CD-01-00-03'\n";

#[test]
fn the_account_goes_to_stdout_and_warnings_to_stderr() {
    let folder = tempfile::tempdir().unwrap();
    let body = format!("mode = 'monitor'\n{TRIP}appid = 0x3001");
    let checked = check(folder.path(), &body).exited(0);
    assert_mentions!(checked.stdout, "01:0c:cd:01:00:03", "0x3001", "Everything else is denied");
    assert_mentions!(checked.stderr, "warning: mode = \"monitor\"");
    assert!(!checked.stdout.contains("warning"));
}

#[test]
fn good_keys_show_their_fingerprints_and_bad_ones_only_warn() {
    let folder = tempfile::tempdir().unwrap();
    let keygen = |name| baywall(&["keygen", name]).current_dir(&folder).succeed();
    let made = keygen("good.key") + &keygen("old.key");
    keygen("open.key");
    fs::set_permissions(folder.path().join("open.key"), Permissions::from_mode(0o644)).unwrap();
    let peers = ["absent", "open", "good"]
        .map(|name| format!("[[peer]]\nname = '{name}'\nkey_file = '{name}.key'\n"))
        .concat();

    let checked = check(folder.path(), &format!("{peers}previous_key_file = 'old.key'")).exited(0);
    let words = made.split(|c: char| !c.is_ascii_hexdigit());
    let prints: Vec<_> = words.filter(|word| word.len() == 16).collect();
    let good = format!("good: key fingerprint {}, previous key {}", prints[0], prints[1]);
    assert_mentions!(checked.stdout, &good, "absent: no usable key", "open: no usable key");
    assert_mentions!(checked.stderr, "absent.key", "chmod 600");
}

#[test]
fn a_key_file_given_as_the_policy_is_not_shown() {
    let folder = tempfile::tempdir().unwrap();
    baywall(&["keygen", "a.key"]).current_dir(&folder).succeed();
    let file = fs::read_to_string(folder.path().join("a.key")).unwrap();
    let digits = file.split_whitespace().last().unwrap();
    let checked = baywall(&["check", "a.key"]).current_dir(&folder).finish().exited(2);
    assert!(!checked.stderr.contains(&digits[..8]), "{}", checked.stderr);
}

/// Runs from another folder, so that key files are found only by way of the policy's own.
fn check(folder: &Path, body: &str) -> Finished {
    let path = folder.join("bay.toml");
    fs::write(&path, format!("version = 1\n{body}")).unwrap();
    baywall(&["check"]).arg(path).finish()
}
