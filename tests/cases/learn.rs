//! `baywall learn`, held to `check` and `replay`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use baywall_tests::frames::{Stream, tcp, udp};
use baywall_tests::{Folder, Run, assert_mentions, baywall, capture, captures, frames};
use serde_json::{Value, json};

/// Learns from these arguments, and returns the path of a policy that `check` accepts.
fn learn(folder: &Folder, arguments: &[&str]) -> String {
    let policy = folder.write("learned.toml", baywall(&["learn"]).args(arguments).succeed());
    baywall(&["check", &policy]).succeed();
    policy
}

fn denied(capture: &str, policy: &str) -> Value {
    baywall(&["replay", capture, "--policy", policy, "--json"]).json()["denied"].take()
}

/// The files in one folder of public ones, but for tables of serial frames.
fn files(folder: PathBuf) -> Vec<String> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| text(&entry.unwrap().path()));
    let files: Vec<_> = paths.filter(|path| !path.ends_with(".tsv")).collect();
    assert!(!files.is_empty());
    files
}

fn text(path: &Path) -> String {
    path.to_str().unwrap().into()
}

#[test]
fn a_public_capture_passes_its_own_policy_and_strangers_do_not() {
    let (public, folder) = (captures!(), Folder::new());
    let strangers = [
        Stream::goose(77).frame(0),
        Stream::sv(77).frame(0),
        tcp("198.18.0.1:50000", "198.18.0.2:102", frames::SYN, b""),
        udp("198.18.0.1:50000", "198.18.0.2:123", b""),
    ];
    let strangers = folder.write_capture("strangers.pcap", &strangers, 100);
    let reasons = json!({
        "goose.unknown_stream": 1, "sv.unknown_stream": 1, "mms.unknown_flow": 1, "other.denied": 1
    });
    for capture in ["goose", "sv", "mms", "other"].iter().flat_map(|kind| files(public.join(kind)))
    {
        let policy = learn(&folder, &[&capture]);
        assert_eq!(denied(&capture, &policy), json!({}), "{capture}");
        assert_eq!(denied(&strangers, &policy), reasons, "{capture}");
    }
}

#[test]
fn all_public_files_merge_into_one_policy() {
    let (public, folder) = (captures!(), Folder::new());
    let kinds = ["goose", "sv", "other", "dnp3", "scl"].map(|kind| files(public.join(kind)));
    let all = kinds.concat();
    let policy = learn(&folder, &all.iter().map(String::as_str).collect::<Vec<_>>());
    for capture in kinds[..3].concat() {
        assert_eq!(denied(&capture, &policy), json!({}), "{capture}");
    }
}

#[test]
fn every_public_scl_file_gives_a_rule_for_each_complete_address() {
    let (public, folder) = (captures!().join("scl"), Folder::new());
    let cases: [(_, _, &[&str]); 5] = [
        ("libiec61850-goose.cid", [2, 0], &[]),
        ("open-substation.scd", [2, 2], &["IED4_SMV/MUnn/MSVCB01 has an address but no control"]),
        (
            "openscd-fixture.scd",
            [1, 2],
            &[
                "GCB2 has no MAC-Address",
                "IED1/MU01/MSVCB02 has an",
                "IED2/CBSW/GCB has no address",
            ],
        ),
        ("rapid-le-goose.scd", [1, 2], &[]),
        ("siemens-sv-goose.scd", [4, 1], &[]),
    ];
    for (name, rules, warnings) in cases {
        let learned = baywall(&["learn"]).arg(public.join(name)).finish().exited(0);
        baywall(&["check", &folder.write("policy.toml", &learned.stdout)]).succeed();
        let count = |header| learned.stdout.matches(header).count();
        assert_eq!([count("[[goose]]"), count("[[sv]]")], rules, "{name}");
        assert_eq!(learned.stderr.is_empty(), warnings.is_empty(), "{}", learned.stderr);
        warnings.iter().for_each(|warning| assert_mentions!(learned.stderr, warning));
    }
    let siemens = baywall(&["learn"]).arg(public.join("siemens-sv-goose.scd")).succeed();
    let rule = "appid = 0x900b\nvlan = 1006\n\
                gocb_ref = \"SIEMENS_6MU85_001Prot/LLN0$GO$Test\"\nconf_rev = 20001\n";
    assert_mentions!(siemens, rule, "sv_id = \"24576\"");
}

#[test]
fn inside_keeps_one_bay_wherever_the_option_stands() {
    let file = text(&captures!().join("scl/open-substation.scd"));
    let sides = |arguments: &[&str]| {
        let policy = baywall(&["learn"]).args(arguments).succeed();
        let lines =
            policy.lines().filter(|line| line.starts_with("name") || line.starts_with("from"));
        lines.map(|line| line.split('"').nth(1).unwrap()).collect::<Vec<_>>().join(" ")
    };
    let breaker = "IED1_XCBR/GenericIO/gcbEvents inside IED2_PTOC/GenericIO/gcbEvents outside";
    assert_eq!(sides(&[&file, "--inside", "IED1_XCBR"]), breaker);
    assert_eq!(sides(&["--inside", "IED1_XCBR", &file]), breaker);
    let both = sides(&[&file, "--inside", "IED1_XCBR", "IED2_PTOC"]);
    assert_mentions!(both, "PTOC/GenericIO/gcbEvents inside IED3_SMV/MUnn/MSVCB01 outside");
    assert_eq!(sides(&[&file, "--inside", "IED1_XCBR,IED2_PTOC"]), both);
    let misspelt = baywall(&["learn", &file, "--inside", "IED1"]).finish().exited(2);
    assert_mentions!(misspelt.stderr, "IED1_XCBR");
    assert_eq!(misspelt.stdout, "");
}

#[test]
fn mms_gets_only_the_services_that_were_used() {
    let public = captures!();
    let learned = |name| baywall(&["learn"]).arg(public.join(name)).succeed();
    assert_mentions!(learned("mms/model-browse-full.pcap"), "services = [\"browse\", \"read\"]");
}

#[test]
fn an_mms_capture_may_begin_anywhere() {
    let (public, folder) = (captures!(), Folder::new());
    let frames = capture::read(public.join("mms/model-browse-full.pcap"), "");
    for start in [1, 2, 6, 101, 1000, 1503] {
        let capture = folder.write_capture("late.pcap", &frames[start..start + 200], 100);
        assert_eq!(denied(&capture, &learn(&folder, &[&capture])), json!({}), "from {start}");
    }
}

#[test]
fn a_file_is_known_by_its_contents_and_may_be_standard_input_or_cut_short() {
    let folder = Folder::new();
    let whole = folder.write_capture("misnamed.scd", &Stream::goose(1).frames(0..3), 10);
    let piped = baywall(&["learn", "-"]).stdin(File::open(&whole).unwrap()).output().unwrap();
    assert_mentions!(String::from_utf8(piped.stdout).unwrap(), "# 3 frames", "appid = 0x8001");
    assert_eq!(piped.stderr, b"");

    let bytes = fs::read(whole).unwrap();
    let cut =
        baywall(&["learn", &folder.write("cut", &bytes[..bytes.len() - 9])]).finish().exited(0);
    assert_mentions!(cut.stdout, "# 2 frames");
    assert_mentions!(cut.stderr, "cut short");
}

#[test]
fn a_file_that_cannot_be_read_is_status_2_and_no_policy() {
    let folder = Folder::new();
    let good = folder.write_capture("good.pcap", &Stream::goose(1).frames(0..3), 10);
    let huge = folder.write("huge.scd", "<SCL>");
    File::options().write(true).open(&huge).unwrap().set_len(600 << 20).unwrap();
    let cases = [
        (folder.path("absent.scd"), "No such file"),
        (folder.write("empty.scd", ""), "empty"),
        (folder.write("notes.txt", "notes"), "neither a capture"),
        (folder.write("page.xml", "<html/>"), "not SCL"),
        (folder.write("half.scd", "<SCL>\n<IED name='a'>"), "line 2: the file is cut short"),
        (huge, "512 MiB"),
    ];
    for (path, problem) in cases {
        let refusal = baywall(&["learn", &good, &path]).finish().exited(2);
        assert_mentions!(refusal.stderr, &path, problem);
        assert_eq!(refusal.stdout, "");
    }
}
