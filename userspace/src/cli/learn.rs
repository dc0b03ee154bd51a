//! `baywall learn`.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::{Failure, Outcome, progress};
use crate::capture;
use crate::learn::Learner;
use crate::policy::Policy;
use crate::scl::{self, Document};

/// Enough of a file to tell its format.
const START: u64 = 4096;
/// Between two moves of the progress bar.
const PACKETS_PER_STEP: u64 = 4096;

/// Print a policy that allows what captures or SCL files show, and no more
#[derive(clap::Args)]
pub struct Args {
    /// Captures (pcap, pcapng) and SCL files (.scd, .cid, .icd, .iid); `-` is standard input
    #[arg(value_name = "FILE", required_unless_present = "inside")]
    files: Vec<PathBuf>,
    /// Keep only what these IEDs publish and subscribe to, and set `from`
    #[arg(long, value_name = "IED", num_args = 1..)]
    inside: Vec<String>,
}

pub fn run(args: Args) -> Outcome {
    let (files, inside) = args.sorted().map_err(Failure::input)?;
    let mut learner = Learner::new();
    for path in &files {
        let name =
            if path == Path::new("-") { "standard input".into() } else { path.to_string_lossy() };
        read(path, &name, &mut learner).context(name.into_owned()).map_err(Failure::input)?;
    }
    let learned = learner.finish(&inside).map_err(Failure::input)?;
    super::print(&learned.policy)?;
    super::warn(&learned.warnings);
    let policy = Policy::parse(learned.policy.as_bytes(), Path::new("output"))
        .context("the learned policy needs an edit")?;
    super::warn(&policy.warnings());
    Ok(())
}

impl Args {
    /// In `--inside A B station.scd`, the option takes the file too. No IED's name has a dot or a
    /// slash, so that is handed back.
    fn sorted(mut self) -> Result<(Vec<PathBuf>, Vec<String>)> {
        let is_file = |word: &String| word.contains(['.', '/']) || word == "-";
        let (files, ieds): (Vec<_>, Vec<_>) = self.inside.iter().cloned().partition(is_file);
        ensure!(self.inside.is_empty() || !ieds.is_empty(), "--inside needs the name of an IED");
        self.files.extend(files.into_iter().map(PathBuf::from));
        ensure!(!self.files.is_empty(), "no file is given; name the files before --inside");
        let ieds = ieds.iter().flat_map(|list| list.split_terminator(','));
        Ok((self.files, ieds.map(|name| name.trim().to_owned()).collect()))
    }
}

/// A file's contents say what it is, whatever its name.
fn read(path: &Path, name: &str, learner: &mut Learner) -> Result<()> {
    let (mut source, size): (Box<dyn Read>, _) = if path == Path::new("-") {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        (Box::new(file), metadata.is_file().then_some(metadata.len()))
    };
    let mut start = Vec::new();
    source.by_ref().take(START).read_to_end(&mut start)?;
    if capture::is_capture(&start) {
        read_capture(Box::new(Cursor::new(start).chain(source)), size, name, learner)
    } else if scl::looks_like_xml(&start) {
        learner.add_scl(name, read_scl(start, source, size)?);
        Ok(())
    } else if start.is_empty() {
        bail!("the file is empty")
    } else {
        bail!("this is neither a capture (pcap or pcapng) nor an SCL file (XML)")
    }
}

fn read_capture(
    source: Box<dyn Read>,
    size: Option<u64>,
    name: &str,
    learner: &mut Learner,
) -> Result<()> {
    let mut reader = capture::Reader::new(source)?;
    let (bar, mut packets) = (progress::bytes(size), 0u64);
    while let Some(packet) = reader.next()? {
        learner.add_packet(&packet);
        packets += 1;
        if packets.is_multiple_of(PACKETS_PER_STEP) {
            bar.set_position(reader.progress().0);
        }
    }
    learner.end_capture(name, &reader.warnings());
    Ok(())
}

fn read_scl(mut bytes: Vec<u8>, rest: impl Read, size: Option<u64>) -> Result<Document> {
    let limit = scl::MAX_FILE_BYTES;
    let check = |size| {
        ensure!(size <= limit, "larger than {} MiB, the limit for an SCL file", limit >> 20);
        Ok(size as usize)
    };
    bytes.reserve_exact(check(size.unwrap_or(0))?);
    rest.take(limit).read_to_end(&mut bytes)?;
    check(bytes.len() as u64)?;
    Ok(Document::parse(&bytes)?)
}
