//! What the splice and the object firewall add to a DNP3 poll.

use std::thread;
use std::time::Duration;

use super::Row;
use crate::Round;
use crate::dnp3::{self, MASTER, Master, OUTSTATION};
use crate::path::{Load, Single};
use crate::table::{Spread, Table, Target, Unit};

const ROUND_TRIP: &str = "Median round trip of a DNP3 poll";
/// Long enough for every thread to fall asleep, as between real polls.
const PAUSE: Duration = Duration::from_millis(5);

pub const ROW: Row = Row {
    name: "dnp3",
    title: "A DNP3 poll over TCP, through one appliance",
    run,
    targets: || vec![Target::at_most(ROUND_TRIP, Single::Baywall, 200.0).more_than(Single::Bridge)],
};

fn run(round: Round, table: &mut Table) {
    let rules = dnp3::rule(MASTER, OUTSTATION, "tcp");
    for way in round.order([Single::Bridge, Single::Baywall]) {
        let path = way.build(&Load { rules: &rules, ..Load::default() });
        let (mut master, outstation) = Master::connect(&path, &dnp3::listen(&path), OUTSTATION);
        let polls = round.size(300, 50);
        let _outstation = dnp3::answer(outstation, polls);
        let poll = |_| {
            thread::sleep(PAUSE);
            master.poll().as_secs_f64() * 1e6
        };
        let times: Vec<f64> = (0..polls).map(poll).collect();
        table.add(ROUND_TRIP, Unit::Microseconds, way, Spread::of(&times).middle).plot();
        for appliance in &path.appliances {
            appliance.await_count("/dnp3/fragments/129", polls as u64);
        }
    }
}
