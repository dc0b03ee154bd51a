//! The rows of the benchmark. Each measures one round, and names its targets.

mod footprint;
mod kernel;
mod latency;
mod polls;
mod replay;
mod sealed;
mod trips;

use std::env;
use std::process::Command;
use std::time::Duration;

use baywall_tests::Run;

use crate::Round;
use crate::table::{Table, Target};

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(Round, &mut Table),
    pub targets: fn() -> Vec<Target>,
}

pub const ROWS: &[Row] = &[
    kernel::FORWARD,
    kernel::STORM,
    sealed::PEAK,
    sealed::LOSSLESS,
    sealed::QUEUES,
    latency::BUSY,
    latency::ADAPTIVE,
    trips::MIXED,
    trips::FLOODS,
    polls::ROW,
    replay::ROW,
    footprint::ROW,
    Row { name: "micro", title: "Micro-benchmarks", run: micro, targets: Vec::new },
];

/// They repeat themselves, so one round is enough.
fn micro(round: Round, table: &mut Table) {
    if round.number == 0 {
        let program = env::var_os("BAYWALL_MICRO").expect("cargo xtask bench sets BAYWALL_MICRO");
        let finished = Command::new(program).start().wait_up_to(Duration::from_secs(900));
        table.note(format!("```text\n{}```", finished.exited(0).stdout));
    }
}
