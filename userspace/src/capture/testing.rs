//! For tests: the public captures, and the tools that results are compared with.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use baywall_common::{MILLISECOND, Nanos};
use tempfile::NamedTempFile;

use super::{Reader, Writer};

/// A path under `../shared`, beside the checkout. Without that folder: a notice, and `None`.
pub(crate) fn shared(path: &str) -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared");
    if !folder.is_dir() {
        skip(&format!("it needs ../shared/{path}"));
        return None;
    }
    Some(folder.join(path))
}

/// A program on the PATH. If it is missing: a failure under `CI=true`, else a notice and `None`.
pub(crate) fn tool(name: &str) -> Option<Command> {
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).map(|folder| folder.join(name)).find(|file| file.is_file());
    if found.is_none() {
        assert!(env::var("CI").as_deref() != Ok("true"), "{name} is not installed");
        skip(&format!("{name} is not installed"));
    }
    found.map(Command::new)
}

/// Runs a command that must succeed, and returns its standard output.
pub(crate) fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// tshark's values of `fields`, a row for each packet that matches `filter`. The values of a
/// field that occurs more than once are joined with commas. `None` as for [`tool`].
pub(crate) fn tshark(capture: &Path, filter: &str, fields: &[&str]) -> Option<Vec<Vec<String>>> {
    let mut tshark = tool("tshark")?;
    tshark.arg("-nr").arg(capture).args(["-Y", filter, "-T", "fields"]);
    tshark.args(fields.iter().flat_map(|field| ["-e", field]));
    let row = |line: &str| line.split('\t').map(str::to_owned).collect();
    Some(output(&mut tshark).lines().map(row).collect())
}

/// Fails if tshark finds a packet malformed, or has anything else to say about one.
pub(crate) fn assert_unmarked(capture: &Path) {
    let marked = tshark(capture, "_ws.malformed || _ws.expert", &["_ws.expert"]);
    assert_eq!(marked.unwrap_or_default(), [[""; 1]; 0]);
}

/// The time and frame of every packet in a capture.
pub(crate) fn frames(capture: &Path) -> Vec<(Nanos, Vec<u8>)> {
    let mut reader = Reader::open(capture).unwrap();
    let mut frames = Vec::new();
    while let Some(packet) = reader.next().unwrap() {
        frames.push((packet.time, packet.frame.to_vec()));
    }
    frames
}

/// A temporary capture of these frames, a millisecond apart.
pub(crate) fn capture_of(frames: &[Vec<u8>]) -> NamedTempFile {
    let mut writer = Writer::new(NamedTempFile::new().unwrap()).unwrap();
    for (index, frame) in (1..).zip(frames) {
        writer.write(index * MILLISECOND, frame).unwrap();
    }
    writer.finish().unwrap()
}

/// Written straight to standard error, because the test harness hides `eprintln!`.
fn skip(reason: &str) {
    let thread = std::thread::current();
    writeln!(io::stderr(), "skipped {}: {reason}", thread.name().unwrap_or("a test")).unwrap();
}
