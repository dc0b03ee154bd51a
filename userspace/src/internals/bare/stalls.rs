//! How often the machine keeps a real-time thread from its core. No program can do better.

use std::thread;

use anyhow::Result;
use baywall_common::Nanos;

use crate::io::sys;
use crate::io::thread::set_realtime;

const SLEEP: Nanos = 100_000;

pub fn watch(bound: Nanos) -> Result<()> {
    let input = thread::spawn(super::serve);
    set_realtime(Some(1))?;
    let start = sys::now();
    let (mut now, mut stalled) = (start, 0);
    while !input.is_finished() {
        let due = now + SLEEP;
        sys::poll(&mut [], SLEEP);
        now = sys::now();
        // A frame that came in the last `bound` of the stall would still have been in time.
        stalled += now.saturating_sub(due + bound);
    }
    println!("{}", stalled as f64 / (now - start) as f64);
    Ok(())
}
