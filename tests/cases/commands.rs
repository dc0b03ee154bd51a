//! What the commands share: exit statuses, standard input and output, and progress bars.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::process::{Command, Stdio};

use baywall_tests::frames::Stream;
use baywall_tests::{Folder, Run, Terminal, assert_mentions, baywall, binary, eventually, lab};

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

#[test]
fn a_status_of_another_release_is_refused_rather_than_shown_in_part() {
    let folder = Folder::new();
    let policy = folder.write("bay.toml", "version = 1\nname = 'bay7'\n");
    let capture = folder.write_capture("trip.pcap", &Stream::goose(1).frames(0..1), 1);
    // It lacks the keys that only an appliance gives.
    let partial = baywall(&["replay", &capture, "--json"]).succeed();
    let listener = UnixListener::bind(folder.path("bay7.sock")).unwrap();
    listener.set_nonblocking(true).unwrap();
    for (version, json) in [(2, "{}"), (1, "{}"), (1, &partial)] {
        let mut status = baywall(&["status", &policy, "--json"]);
        let mut status = status.env("BAYWALL_RUN_DIR", folder.path("")).start();
        let answer = || write!(listener.accept()?.0, "baywall-status {version}\n{json}");
        eventually("it has asked", || answer().is_ok());
        assert_mentions!(status.wait().exited(1).stderr, "bay7", "another release");
    }
}

#[test]
fn a_reader_that_has_left_changes_no_exit_status() {
    let folder = Folder::new();
    let doubtful = folder.write("bay.toml", "version = 1\nmode = 'monitor'\n");
    let no_streams = folder.write("bay.scd", "<SCL/>");
    for (arguments, code) in
        [(["check", &doubtful], 0), (["learn", &no_streams], 0), (["check", &no_streams], 2)]
    {
        let closed = || Stdio::from(io::pipe().unwrap().1);
        let status = baywall(&arguments).stdout(closed()).stderr(closed()).status().unwrap();
        assert_eq!(status.code(), Some(code), "{arguments:?}");
    }
}

#[test]
fn replay_reads_a_pipe_once() {
    let folder = Folder::new();
    let capture = folder.write_capture("trip.pcap", &Stream::goose(1).frames(0..7), 100);
    assert_eq!(piped(&capture, &["replay", "-", "--json"]).json()["classes"]["goose"]["frames"], 7);
    let looped = piped(&capture, &["replay", "-", "--loop", "2"]).finish().exited(2);
    assert_mentions!(looped.stderr, "--loop", "needs a file");
}

#[test]
fn bench_reads_a_pipe_and_can_send_it_again() {
    let lab = lab!();
    let far = lab.namespace().interface("eth0");
    let (tx, rx, tap) = (lab.host(&far).to_string(), far.to_string(), far.tap());
    let frames = Stream::goose(1).frames(0..7);
    let capture = lab.folder.write_capture("trip.pcap", &frames, 1000);
    let arguments = ["bench", "-", "--tx", &tx, "--rx", &rx, "--loop", "2", "--json"];
    assert_eq!(piped(&capture, &arguments).json()["sent"], 14);
    tap.expect(&[&frames[..], &frames].concat());
}

#[test]
fn reading_a_capture_shows_progress_on_a_terminal_only() {
    let folder = Folder::new();
    let capture = folder.write_capture("sv.pcap", &Stream::sv(1).frames(0..4800), 4800);
    for (command, result) in [("replay", "4,800"), ("learn", "[[sv]]")] {
        let mut terminal = Terminal::start(&baywall(&[command, &capture]));
        terminal.process.wait().exited(0);
        let shown = terminal.shown();
        let (bar, rest) = shown.rsplit_once(ERASE_LINE).unwrap_or_else(|| panic!("{shown:?}"));
        assert_mentions!(bar, "KiB of", "left");
        assert_mentions!(rest, result);
        assert_eq!(baywall(&[command, &capture]).finish().exited(0).stderr, "");
    }
}

#[test]
fn bench_shows_progress_on_a_terminal() {
    let lab = lab!();
    let far = lab.namespace().interface("eth0");
    let (tx, rx) = (lab.host(&far).to_string(), far.to_string());
    let capture = lab.folder.write_capture("trip.pcap", &Stream::goose(1).frames(0..600), 10);
    Terminal::start(&baywall(&["bench", &capture, "--tx", &tx, "--rx", &rx]))
        .await_shown(" of 600 frames");
}

/// How a progress bar is taken off the screen.
const ERASE_LINE: &str = "\x1b[2K";

/// `cat FILE | baywall ARGUMENTS`.
fn piped(file: &str, arguments: &[&str]) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"cat "$0" | "$@""#, file]).arg(binary()).args(arguments);
    shell
}
