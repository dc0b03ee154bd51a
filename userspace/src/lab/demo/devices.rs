//! The devices behind bay1, the frames that they publish, and the rules that allow them.

use std::f64::consts::TAU;

use baywall_common::{Nanos, SECOND};

use super::stage::Rules;
use crate::lab::bench::wall_clock;
use crate::wire::goose::{self, Header};
use crate::wire::mac::Mac;
use crate::wire::{ber, sv};

/// 80 samples a cycle at 60 Hz, as in the 9-2 LE profile.
const SAMPLE_RATE: u32 = 4800;
const SAMPLES_A_CYCLE: u32 = 80;

const GOOSE: u16 = 0x88b8;
const SV: u16 = 0x88ba;
/// VLAN 10, at the priority that IEC 61850 gives both by default.
const TAG: [u8; 4] = [0x81, 0x00, 0x80, 10];
/// The tag of a BOOLEAN among MMS data.
const BOOLEAN: ber::Tag = 0x83;

const TRIP: Stream = Stream { name: "trip", ethertype: GOOSE, appid: 0x8001, device: 1 };
const ALARM: Stream = Stream { name: "alarm", ethertype: GOOSE, appid: 0x0002, device: 2 };
const CURRENTS: Stream = Stream { name: "currents", ethertype: SV, appid: 0x4003, device: 3 };

/// Frames, each with the time after the start at which it is due.
pub type Timetable = Vec<(Nanos, Vec<u8>)>;

/// A protection relay, a merging unit and a faulty alarm unit. Their counters run on from scene
/// to scene, as a real device's would.
#[derive(Default)]
pub struct Devices {
    st_num: u32,
    samples: u32,
}

impl Devices {
    /// Allows their three streams from bay1 to bay2, sealed on the link.
    /// The trip's rule comes last, so that a scene can add keys to it.
    pub fn rules() -> Rules {
        let rules = |from| [ALARM, CURRENTS, TRIP].map(|stream| stream.rule(from)).concat();
        ["inside", "outside"].map(rules)
    }

    /// The relay's next change of state. The last byte of the frame is the trip signal.
    pub fn trip(&mut self) -> Vec<u8> {
        self.st_num += 1;
        TRIP.goose(self.st_num, self.st_num % 2 == 1, |_| {})
    }

    /// That, with a fault. The relay does not count it.
    pub fn faulty_trip(&self, spoil: fn(&mut goose::Pdu<'_>)) -> Vec<u8> {
        TRIP.goose(self.st_num + 1, true, spoil)
    }

    /// `count` changes of state, spread evenly over `duration`.
    pub fn trips(&mut self, count: u64, duration: Nanos) -> Timetable {
        (1..=count).map(|number| (duration * number / count, self.trip())).collect()
    }

    /// Those, among the merging unit's samples.
    pub fn trips_and_samples(&mut self, count: u64, duration: Nanos) -> Timetable {
        let mut frames = self.trips(count, duration);
        let times = (0..).map(|number| number * SECOND / Nanos::from(SAMPLE_RATE));
        frames.extend(times.take_while(|time| *time < duration).map(|time| (time, self.sample())));
        frames.sort_by_key(|(time, _)| *time);
        frames
    }

    pub fn alarm(&self) -> Vec<u8> {
        ALARM.goose(1, true, |_| {})
    }

    /// Three phases and neutral of current (in mA), then of voltage (in 10 mV), each with a
    /// quality of "good".
    fn sample(&mut self) -> Vec<u8> {
        let smp_cnt = self.samples % SAMPLE_RATE;
        self.samples += 1;
        let cycles = f64::from(smp_cnt) / f64::from(SAMPLES_A_CYCLE);
        let phases = |peak: f64| {
            let phase = |lag: f64| (peak * (TAU * (cycles - lag / 3.0)).sin()) as i32;
            [phase(0.0), phase(1.0), phase(2.0), 0].map(|value| [value.to_be_bytes(), [0; 4]])
        };
        let values = [400_000.0, 9_000_000.0].map(phases);
        let asdu = sv::Asdu {
            sv_id: b"BAY1MU0101",
            smp_cnt: smp_cnt as u16,
            conf_rev: 1,
            smp_synch: 2,
            data: values.as_flattened().as_flattened().as_flattened(),
            ..sv::Asdu::default()
        };
        let mut frame = CURRENTS.ethernet_header();
        sv::write(Header::new(CURRENTS.appid), &[asdu], &mut frame);
        frame
    }
}

struct Stream {
    name: &'static str,
    ethertype: u16,
    appid: u16,
    device: u8,
}

impl Stream {
    fn destination(&self) -> Mac {
        Mac([0x01, 0x0c, 0xcd, if self.ethertype == GOOSE { 0x01 } else { 0x04 }, 0, self.device])
    }

    fn rule(&self, from: &str) -> String {
        let table = if self.ethertype == GOOSE { "goose" } else { "sv" };
        let (name, destination, appid) = (self.name, self.destination(), self.appid);
        format!(
            "[[{table}]]\nname = {name:?}\ndestination = \"{destination}\"\nappid = {appid:#06x}\n\
             from = {from:?}\nprotect = \"gmac\"\n"
        )
    }

    fn ethernet_header(&self) -> Vec<u8> {
        let source = [0x02, 0, 0, 0, 1, self.device];
        [&self.destination().0[..], &source, &TAG, &self.ethertype.to_be_bytes()].concat()
    }

    fn goose(&self, st_num: u32, signal: bool, change: fn(&mut goose::Pdu<'_>)) -> Vec<u8> {
        let name = |kind| format!("BAY1IED{}/LLN0${kind}{}", self.device, self.name).into_bytes();
        let mut all_data = Vec::new();
        ber::write(&mut all_data, BOOLEAN, &[signal.into()]);
        let mut pdu = goose::Pdu {
            header: Header::new(self.appid),
            gocb_ref: &name("GO$"),
            time_allowed_to_live: 60_000,
            dat_set: &name(""),
            go_id: Some(self.name.as_bytes()),
            t: goose::utc_time(wall_clock()),
            st_num,
            conf_rev: 1,
            entries: 1,
            all_data: &all_data,
            ..goose::Pdu::default()
        };
        change(&mut pdu);
        let mut frame = self.ethernet_header();
        pdu.write(&mut frame);
        frame
    }
}
