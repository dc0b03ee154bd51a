//! A generator that keeps a rate and sleeps when it can.

use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, ensure};
use baywall_common::{MILLISECOND, Nanos, SECOND};

use crate::capture::Reader;
use crate::io::packet::{BATCH, PacketSocket};
use crate::io::{signals, sys};

/// After a stall it makes up for no more than this, since the burst would be its own fault.
const MOST_DEBT: Nanos = MILLISECOND;

#[derive(clap::Args)]
pub struct Args {
    interface: String,
    capture: PathBuf,
    rate: u64,
    seconds: u64,
    /// The frames that it sends between two sleeps
    #[arg(long, default_value_t = 1)]
    burst: usize,
    /// Make up for a stall of any length
    #[arg(long)]
    catch_up: bool,
}

pub fn send(Args { interface, capture, rate, seconds, burst, catch_up }: Args) -> Result<()> {
    let frames = read(&capture)?;
    let socket = PacketSocket::open_send_only(sys::interface_index(&interface)?)?;
    signals::wake_on_time();
    let input = thread::spawn(super::serve);
    let start = sys::now();
    let (mut sent, mut slept_at, mut now, mut due) = (0, 0, start, start);
    while now - start < seconds * SECOND && !input.is_finished() {
        if now < due && sent >= slept_at + burst {
            sys::poll(&mut [], due - now);
            slept_at = sent;
        }
        let batch = (sent..sent + BATCH).map(|number| frames[number % frames.len()].as_slice());
        let count = match socket.send_batch(batch) {
            Ok(count) => count,
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::EAGAIN)) => 0,
            Err(error) => return Err(error).context("cannot send"),
        };
        sent += count;
        now = sys::now();
        if !catch_up {
            due = due.max(now - MOST_DEBT);
        }
        due += (count as Nanos * SECOND).checked_div(rate).unwrap_or(0);
    }
    println!("{sent} {}", (now - start) as f64 / SECOND as f64);
    Ok(())
}

fn read(capture: &Path) -> Result<Vec<Vec<u8>>> {
    let (mut reader, mut frames) = (Reader::open(capture)?, Vec::new());
    while let Some(packet) = reader.next()? {
        frames.push(packet.frame.to_vec());
    }
    ensure!(!frames.is_empty(), "the capture holds no frames");
    Ok(frames)
}
