//! `baywall serial-model`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};

use super::{Failure, Outcome};
use crate::capture;
use crate::policy::SerialProtocol;
use crate::serial::simulation::{Corpus, Experiment};

/// As in the paper: runs of 10, 20, ... 300 distinct messages.
const STEP: usize = 10;
const MOST: usize = 300;
const MAX_LINE: u64 = 4096;

/// Simulate the latency that a pair of appliances adds to a serial line
#[derive(clap::Args)]
pub struct Args {
    /// Captures of Modbus/TCP or DNP3, or text with a message in hex at the end of each line
    #[arg(required = true, value_name = "RECORDING")]
    recordings: Vec<PathBuf>,
    /// The protocol on the line
    #[arg(long, value_enum, default_value = "modbus-ascii")]
    protocol: Protocol,
    /// Encrypt as well as authenticate
    #[arg(long)]
    encrypt: bool,
    /// The bytes of messages to send in each run
    #[arg(long, value_name = "N", default_value_t = 200_000,
          value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    bytes: u32,
    /// Also draw the results, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Protocol {
    ModbusAscii,
    ModbusRtu,
    Dnp3,
}

pub fn run(args: Args) -> Outcome {
    let protocol = match args.protocol {
        Protocol::ModbusAscii => SerialProtocol::ModbusAscii,
        Protocol::ModbusRtu => SerialProtocol::ModbusRtu,
        Protocol::Dnp3 => SerialProtocol::Dnp3,
    };
    let mut corpus = Corpus::default();
    for path in &args.recordings {
        let read = read(path, &mut corpus).with_context(|| path.display().to_string());
        read.map_err(Failure::input)?;
    }
    let messages = corpus.messages(protocol);
    if messages.is_empty() {
        return Err(Failure::input(anyhow!("the recordings hold no message for this --protocol")));
    }
    let most = messages.len().min(MOST);
    let sizes: Vec<_> = (STEP..most).step_by(STEP).chain([most]).collect();
    let experiment =
        Experiment { protocol, encrypt: args.encrypt, bytes: args.bytes as usize, seed: 1 };
    let results = experiment.run(&messages, &sizes)?;
    if let Some(path) = &args.plot {
        fs::write(path, results.plot()).with_context(|| path.display().to_string())?;
    }
    super::print(&match args.json {
        true => serde_json::to_string_pretty(&results)? + "\n",
        false => results.to_string(),
    })
}

fn read(path: &Path, corpus: &mut Corpus) -> anyhow::Result<()> {
    let (mut file, mut first) = (File::open(path)?, Vec::new());
    file.by_ref().take(4).read_to_end(&mut first)?;
    let is_capture = capture::is_capture(&first);
    let whole = Cursor::new(first).chain(file);
    if is_capture {
        let mut reader = capture::Reader::new(Box::new(whole))?;
        while let Some(packet) = reader.next()? {
            corpus.add_packet(&packet.frame[..packet.captured]);
        }
        for warning in reader.warnings() {
            eprintln!("baywall: {}: {warning}", path.display());
        }
        return Ok(());
    }
    let (mut text, mut line) = (BufReader::new(whole), Vec::new());
    for number in 1u64.. {
        line.clear();
        let length = text.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)?;
        if length == 0 {
            break;
        }
        ensure!(
            (length as u64) < MAX_LINE && corpus.add_line(&String::from_utf8_lossy(&line)),
            "line {number} does not end in a Modbus or DNP3 message in hex with a right checksum"
        );
    }
    Ok(())
}
