//! What the programs have counted, and their samples of denied frames.

use std::mem::offset_of;

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{MapData, PerCpuArray, RingBuf};
use baywall_common::counters::{ClassCounters, Counters, Sample};
use baywall_common::{Class, Port, Reason, Reasons};

use super::{Plain, take};
use crate::tally::{ClassTally, Tally};

/// More than the ring holds, and few enough that a flood cannot keep the reader here.
const MOST_SAMPLES: usize = 512;

pub struct Counts {
    counters: PerCpuArray<MapData, Plain<Counters>>,
    samples: RingBuf<MapData>,
}

impl Counts {
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<Counts> {
        Ok(Counts { counters: take(ebpf, "COUNTERS")?, samples: take(ebpf, "SAMPLES")? })
    }

    /// The frames that got their verdict in the kernel.
    pub fn tally(&self) -> Result<Tally> {
        let mut tally = Tally::default();
        for Plain(counters) in self.counters.get(&0, 0)?.iter() {
            for (class, counters) in Class::ALL.into_iter().zip(&counters.classes) {
                add(tally.class_mut(class), counters);
            }
            for (&reason, counter) in Reason::ALL.iter().zip(&counters.reasons) {
                tally.count_denied(reason, counter.count);
            }
        }
        Ok(tally)
    }

    /// The frames of the host's own stack that were kept off the ports.
    pub fn silenced(&self) -> Result<u64> {
        Ok(self.counters.get(&0, 0)?.iter().map(|Plain(counters)| counters.silenced).sum())
    }

    pub fn take_samples(&mut self, mut take: impl FnMut(Reason, Port, &[u8])) {
        for _ in 0..MOST_SAMPLES {
            let Some(sample) = self.samples.next() else { return };
            if let Some((reason, port, frame)) = parse(&sample) {
                take(reason, port, frame);
            }
        }
    }
}

fn add(tally: &mut ClassTally, counters: &ClassCounters) {
    tally.allowed += counters.allowed;
    tally.denied += counters.denied;
    let latency = &mut tally.latency;
    for (bucket, &count) in (0..=u8::MAX).zip(&counters.latency).filter(|(_, count)| **count > 0) {
        latency.histogram.saturating_record_n(ClassCounters::top_of(bucket), count);
    }
    latency.max = latency.max.max(counters.max);
    latency.sum += counters.sum;
    latency.over_budget += counters.over_budget;
}

fn parse(sample: &[u8]) -> Option<(Reason, Port, &[u8])> {
    let half = |at: usize| Some(usize::from(u16::from_ne_bytes(*sample.get(at..)?.first_chunk()?)));
    let length = u32::from_ne_bytes(*sample.get(offset_of!(Sample, length)..)?.first_chunk()?);
    let bytes = sample.get(offset_of!(Sample, bytes)..)?;
    let reason = *Reason::ALL.get(half(offset_of!(Sample, reason))?)?;
    let port = *Port::BOTH.get(half(offset_of!(Sample, port))?)?;
    Some((reason, port, bytes.get(..length as usize).unwrap_or(bytes)))
}
